"""Keeping what is not a measurement out of the matrix."""
