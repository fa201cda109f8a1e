"""Checks of a fitted model's assumptions, and their cures. Private."""
