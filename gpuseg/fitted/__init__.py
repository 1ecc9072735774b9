"""The criterion of `auto`: what it sees of a scene, its fitted cost, and how that learns from drawn objects."""
