"""The engine's audit of its own variance estimators, on the studies in studies/audit."""
