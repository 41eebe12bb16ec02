"""Data in Dask's partitions."""
