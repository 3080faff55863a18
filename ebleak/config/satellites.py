"""The noise figures of the built-in satellites, from table 2 of arXiv:2411.11440."""

# (depth in uK-arcmin, knee multipole, slope) of temperature and of polarisation.
PRESETS = {
    "planck": {"temperature": (25.0, 50.0, -1.8), "polarisation": (50.0, 25.0, -1.4)},
    "litebird": {"temperature": (1.8, 0.0, -1.0), "polarisation": (2.16, 0.0, -1.0)},
}
