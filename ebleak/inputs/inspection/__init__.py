"""Read a manifest's inputs as an analysis would, go on after each fault, and describe them."""
