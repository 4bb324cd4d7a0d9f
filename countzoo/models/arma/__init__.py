"""Zero-inflated negative binomial ARMA models for count series."""
