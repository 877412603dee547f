"""Safe expressions and formulas, and the base of every part's options."""
