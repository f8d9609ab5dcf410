"""The covariance of cell counts, and solves with it. Arrays only."""
