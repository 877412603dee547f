"""scikit-learn estimators as imputation and response models."""
