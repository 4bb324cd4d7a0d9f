"""Searches for a maximum or a root, and how they end."""
