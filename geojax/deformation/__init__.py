"""The comparison of two epochs."""
