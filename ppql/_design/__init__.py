"""From a formula and its data to columns over the cells, before anything is estimated."""
