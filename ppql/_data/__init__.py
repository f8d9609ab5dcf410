"""Windows, point patterns and covariates, in one coordinate system."""
