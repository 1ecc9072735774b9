"""Kernels, and the two devices that run them. Nothing above this package knows which is in use."""
