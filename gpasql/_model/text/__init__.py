"""A model in words and in charts made of text."""
