"""Supervised and unsupervised measures of a segmentation."""
