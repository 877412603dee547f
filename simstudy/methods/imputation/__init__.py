"""Methods that fill in missing items, one a file."""
