"""A subpackage for each model family."""
