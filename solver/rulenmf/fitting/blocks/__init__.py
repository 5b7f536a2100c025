"""A fit over blocks of rows, on this machine or on a Dask cluster. docs/atlases.md explains it."""
