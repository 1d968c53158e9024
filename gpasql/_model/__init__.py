"""`Model` and `Sketch`: how they are assembled, saved and shown. Nothing here reads rows."""
