"""Linear algebra in pure JAX."""
