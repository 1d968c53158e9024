"""Turns what a user names as a source into something DuckDB can read."""
