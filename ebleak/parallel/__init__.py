"""Communicators, threads, failure handling and PETSc."""
