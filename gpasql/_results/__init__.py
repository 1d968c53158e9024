"""Models and sketches: how they are assembled, saved and shown. Nothing here reads rows."""
