"""Derivatives of an adjustment, and quantities derived from its result."""
