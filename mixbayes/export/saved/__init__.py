"""Saved files: an archive of plain data, and a reader for each version. See docs/methods/format.md."""
