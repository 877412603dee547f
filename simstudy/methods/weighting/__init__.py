"""Methods that impute nothing, one a file."""
