"""What the cures of broken assumptions do to a selection."""
