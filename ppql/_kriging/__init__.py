"""Ordinary kriging, on arrays only."""
