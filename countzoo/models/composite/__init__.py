"""Composite link models: a smooth fine surface behind coarse counts."""
