"""The classifier of objects: what it sees of them and their surroundings, how it learns, and its file."""
