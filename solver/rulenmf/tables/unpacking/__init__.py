"""From an upload to plain files: archives, compression and text encodings."""
