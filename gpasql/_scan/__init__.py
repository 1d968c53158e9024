"""Reads rows: every query that a fit runs, on one machine or on a cluster."""
