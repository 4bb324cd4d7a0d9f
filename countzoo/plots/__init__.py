"""Figures, in a module for each family, and the HTML report. Each function returns a Matplotlib Figure."""
