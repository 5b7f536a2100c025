"""Whether the default job finds what is true, and nothing in noise."""
