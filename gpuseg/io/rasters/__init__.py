"""Read rasters and arrays by windows: layers, their nodata, resampling, mosaics and stacks of bands."""
