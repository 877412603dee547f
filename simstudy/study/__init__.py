"""The study file: its schema, factors and scenarios."""
