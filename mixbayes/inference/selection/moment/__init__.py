"""The moment method (Ahn, Zhang and Lu, 2012)."""
