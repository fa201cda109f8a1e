"""What is computed from a record: checks, tests, intervals and means. Private."""
