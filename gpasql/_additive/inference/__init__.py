"""From a solution to its errors, its tests, and its checks against the rows."""
