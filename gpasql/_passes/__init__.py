"""The passes that a fit makes over the rows: what each one asks, and in what order."""
