"""Response models and imputation."""
