"""From a setting and its points to an estimate."""
