"""The zero-inflated Gamma mixed model."""
