"""Tables at rest: packed as JSON and arrays, or with their matrix left in its file."""
