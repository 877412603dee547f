"""The run's folder: the manifest, the Parquet files, and the reuse of earlier ones."""
