"""The parametric bootstrap, for any model."""
