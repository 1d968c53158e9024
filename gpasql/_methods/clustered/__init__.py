"""`cluster=`: standard errors for dependent rows. Start at `cluster_steps.py`."""
