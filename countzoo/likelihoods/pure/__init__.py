"""Log densities and samplers in plain JAX, shared by the classical fits and the distributions."""
