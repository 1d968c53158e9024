"""The scans that all methods share: what each asks of the rows, and how it is checked."""
