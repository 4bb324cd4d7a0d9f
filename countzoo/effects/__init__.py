"""Gaussian effects: each is one object with its precision, draws, parameters and NumPyro prior."""
