"""Steps that a study writes as lines of its own mathematics."""
