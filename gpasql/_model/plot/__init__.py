"""A model in pictures, drawn with matplotlib."""
