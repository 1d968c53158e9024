"""What an additive fit reads from the rows: a sample, the terms' layout, and exact sums."""
