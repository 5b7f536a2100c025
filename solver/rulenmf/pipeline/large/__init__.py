"""A job on a table that is too large to hold: choices from a sample, and the fit in blocks of all rows.

docs/atlases.md explains it. The API checks such a job with `sizes` and `sampling`, which load no Numba.
"""
