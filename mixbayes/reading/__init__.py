"""Tables from files. Private."""
