"""From text to terms to columns. Private."""
