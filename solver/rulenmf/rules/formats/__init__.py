"""One reader for each format of rule file."""
