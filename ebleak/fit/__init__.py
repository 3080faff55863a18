"""The fit of r, the lensing amplitude and the foregrounds to the BB spectra of an analysis."""
