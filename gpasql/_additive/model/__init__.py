"""The fitted additive model: its file, predictions, summary and plot."""
