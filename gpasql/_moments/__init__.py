"""Cells and their moments: how x is cut, what is summed, and how sums combine."""
