"""Rasters and vectors in and out, and previews."""
