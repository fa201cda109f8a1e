"""How models are fitted and selected. Private."""
