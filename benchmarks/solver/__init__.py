"""The solver beside its rivals, in one run and on the same threads. See docs/performance.md."""
