"""Area-level Poisson mixed models."""
