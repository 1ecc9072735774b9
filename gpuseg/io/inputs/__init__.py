"""The inputs of a call, each of which may come from rasters or from vectors: the image, masks and objects."""
