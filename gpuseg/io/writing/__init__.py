"""Write rasters, vectors and previews, so that each output appears whole or not at all."""
