"""Pixel kernels: stretch, filters, gradients, edges, watershed and connected components."""
