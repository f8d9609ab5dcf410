"""Saved fits. The format is set out in docs/saved-fits.md."""
