"""Saved files: plain data, and one reader for each version. See docs/methods/format.md."""
