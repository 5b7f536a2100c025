"""The solver beside its peers, in one run and on the same threads. See docs/benchmarks/solver.md."""
