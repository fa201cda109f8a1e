"""Random terms, one kind to a file."""
