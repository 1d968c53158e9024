"""`quantile=`: conditional quantiles. Start at `quantile_steps.py`."""
