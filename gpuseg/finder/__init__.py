"""Finding all the objects that are like a few drawn ones, among the regions of a merge tree."""
