"""The chain of fits that leads from a network to its `Adjustment`."""
