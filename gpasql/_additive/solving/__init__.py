"""From sums over the rows to coefficients and smoothness. It knows no kind of term."""
