"""Everything that knows Dask. No other package imports it."""
