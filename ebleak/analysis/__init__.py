"""The steps for users' own maps, as functions of full-sky arrays."""
