"""A study's methods on one real sample: its declared design, and the completed file."""
