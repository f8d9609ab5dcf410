"""Drawing, from arrays and tables. matplotlib is imported only when something is drawn."""
