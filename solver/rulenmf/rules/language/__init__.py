"""The rule language: parse, print and evaluate."""
