"""Conditions among the observations, such as loops and triangles, and their misclosures."""
