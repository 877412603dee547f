"""Measures and their Monte Carlo errors, from arrays."""
