"""Finds and reads what a user names as a source, and writes predictions."""
