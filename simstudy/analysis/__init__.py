"""Measures with their Monte Carlo errors, and tables."""
