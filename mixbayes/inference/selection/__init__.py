"""The selectors, and what they share."""
