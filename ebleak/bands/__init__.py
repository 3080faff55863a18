"""The front end for an experiment's bands and splits: from a manifest to a likelihood's files."""
