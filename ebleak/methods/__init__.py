"""The ways to keep E modes out of BB, one a file. `table` lists them for every front end.

A config is checked before numpy loads, and the check reads these files. So they import what they
compute with inside their functions. docs/extending.md shows how to add one.
"""
