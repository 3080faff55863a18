"""The front end for users' own maps: its steps, as functions of full-sky arrays."""
