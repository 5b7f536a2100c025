"""The service on loopback: `python -m benchmarks.service`."""
