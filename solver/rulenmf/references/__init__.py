"""What the field already knows: known profiles to name factors by or attribute rows to, and gene sets."""
