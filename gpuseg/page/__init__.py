"""The web page with the scale slider: one file, which holds the image and every cut."""
