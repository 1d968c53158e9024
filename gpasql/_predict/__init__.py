"""Interpolation on the grid, defined once and run by NumPy, Polars and DuckDB."""
