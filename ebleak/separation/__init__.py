"""The E/B separation methods."""
