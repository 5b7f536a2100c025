"""The `rulenmf` command and the embedded servers."""
