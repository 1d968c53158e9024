"""What every other part shares: errors, limits, options, kernels, units, SQL text, files."""
