"""Small types and functions that every layer shares."""
