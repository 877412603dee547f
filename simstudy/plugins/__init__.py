"""Users' Python and scikit-learn: loading, calling, isolating and testing it."""
