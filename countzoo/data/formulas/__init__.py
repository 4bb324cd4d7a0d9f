"""From a formula or a spline to a design matrix."""
