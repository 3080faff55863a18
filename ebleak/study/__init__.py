"""The front end for a simulated experiment: its stages, and the job that runs them."""
