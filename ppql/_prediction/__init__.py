"""Maps from an estimate, on its own cells or elsewhere."""
