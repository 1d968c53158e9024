"""A folder for each kind of fit, and beside those what chooses and finishes a curve."""
