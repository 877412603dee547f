"""The estimators that a study can name, one a file."""
