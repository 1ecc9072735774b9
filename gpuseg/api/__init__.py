"""One module for each public call, and the result types."""
