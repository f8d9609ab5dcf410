"""Estimating equations, their root and their sandwich. Arrays only."""
