"""Measurements, each run as `python -m benchmarks.NAME`. The last line printed is JSON."""
