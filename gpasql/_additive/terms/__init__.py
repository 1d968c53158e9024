"""What a model is made of: its link, and the terms that each give their columns and penalty."""
