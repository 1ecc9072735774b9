"""What is done with objects: polygons, attributes, samples and classification."""
