"""`controls=`: the partially linear model. Start at `control_steps.py`."""
