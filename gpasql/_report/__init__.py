"""Shows a fit to people: as text, as JSON and as a plot."""
