"""Estimating the pair correlation function."""
