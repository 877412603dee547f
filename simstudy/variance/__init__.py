"""The variance of a method's estimates, and the cautions on it."""
