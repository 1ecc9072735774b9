"""Segmentation by weighted aggregation (Sharon et al. 2006): a pyramid of soft aggregates."""
