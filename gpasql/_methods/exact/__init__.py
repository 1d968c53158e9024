"""The paper's estimator: one bandwidth, exact on its grid. Start at `exact_steps.py`."""
