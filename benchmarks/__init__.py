"""Measurements of speed, memory and accuracy. Run each from the checkout with `python -m`."""
