"""The region graph and the batched rounds that merge it."""
