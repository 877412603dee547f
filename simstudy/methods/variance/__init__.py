"""Variance estimators, one a file, and the one function that says where each applies."""
