"""The fits, classes and donors that methods share."""
