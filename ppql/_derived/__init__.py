"""Covariates from what the field gives: samples, an elevation model, and shapes."""
