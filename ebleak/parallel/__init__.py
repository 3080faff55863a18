"""Communicators, threads and failure handling."""
