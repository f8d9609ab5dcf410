"""A grid clipped to the window, with counts and covariates on its cells."""
