"""Pixels, and the transforms on them."""
