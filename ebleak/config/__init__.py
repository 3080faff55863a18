"""The settings of a study: their schema, reading and checks."""
