"""Which estimator suits which method, and the evidence that a cell misleads."""
