"""Plain sequential versions of the algorithms. They share no code with gpuseg, and serve as its truth."""
