"""One model for many responses."""
