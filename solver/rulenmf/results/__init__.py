"""What a fit found: the result's model, its measures and warnings, and its files."""
