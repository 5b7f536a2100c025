"""A job as stages: build the problem, fit, describe, evaluate."""
