"""Saved files: an archive of plain data, and one reader for each version. See docs/files.md."""
