"""Opens a source and runs queries on it, on one machine or on many."""
