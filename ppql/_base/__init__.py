"""What every layer shares: errors, notes, limits and parallel runs."""
