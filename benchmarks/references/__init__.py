"""Attribution, new factors, names and gene sets, against known answers: `python -m benchmarks.references`."""
