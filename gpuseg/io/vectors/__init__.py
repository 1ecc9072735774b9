"""Read features, their fields and tables of points, and rasterise polygons."""
