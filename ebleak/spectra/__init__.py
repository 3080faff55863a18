"""Band powers, transfer functions and sigma(r)."""
