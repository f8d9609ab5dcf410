"""Random fields and point patterns."""
