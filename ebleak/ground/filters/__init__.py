"""Timestream filters. Each kind has its file, and `table` takes a config's chain to them."""
