"""The plan, random streams, one block, Dask and the store."""
