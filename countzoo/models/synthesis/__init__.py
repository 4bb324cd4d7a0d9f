"""Mixtures of Bayesian predictive syntheses for many count series."""
