"""Runs the same queries on Dask or on Spark."""
