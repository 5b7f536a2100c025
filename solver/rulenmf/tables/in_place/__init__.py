"""Tables whose matrix stays in its file: h5ad, Zarr and Parquet."""
