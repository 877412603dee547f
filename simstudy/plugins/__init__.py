"""Users' Python, R and scikit-learn: loading, calling, isolating and testing it."""
