"""A validated request, the device that runs it, and its tiles."""
