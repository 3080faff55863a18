"""Stored products, their keys, the folder of a run, and its progress."""
