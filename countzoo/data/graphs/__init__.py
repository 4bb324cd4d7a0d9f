"""Neighbours, outlines and grids."""
