"""Observation types: the decorator, and the built-in types as plain functions."""
