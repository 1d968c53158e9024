"""How x is cut into cells or bins, what is summed in each, and how sums combine."""
