"""Populations, designs, response mechanisms and estimands."""
