"""The additive model, from its arguments to its plot. Start at `additive_steps.py`."""
