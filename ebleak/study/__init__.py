"""The stages of a study and their stored products."""
