"""Published cells, claims and baselines."""
