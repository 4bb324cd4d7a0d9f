"""Draws from a posterior, and the priors of programs."""
