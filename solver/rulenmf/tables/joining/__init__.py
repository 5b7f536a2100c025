"""Matching sample sheets to a table, and turning the table to fit them."""
