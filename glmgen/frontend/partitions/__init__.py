"""Rows that stay in Dask's partitions."""
