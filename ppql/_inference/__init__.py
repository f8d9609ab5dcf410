"""What an estimate supports: tables, tests, resampling, residuals and doubts."""
