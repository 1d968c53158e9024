"""Races gpasql against other smoothers, from Parquet files to predictions."""
