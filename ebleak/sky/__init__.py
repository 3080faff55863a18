"""Theory spectra, Gaussian realisations and satellite noise."""
