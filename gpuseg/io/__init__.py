"""Input and output.

The modules here are what reading and writing share: grids, names of files, and limits.
"""
