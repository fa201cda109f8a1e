"""The families, one to a file. Private."""
