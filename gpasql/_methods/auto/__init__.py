"""`bandwidth="auto"`: an average of local polynomials. Start at `auto_steps.py`."""
