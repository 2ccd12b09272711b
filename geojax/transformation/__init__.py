"""Helmert transformations, fitted as ordinary observations."""
