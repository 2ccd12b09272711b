"""Least-squares collocation: trend, signal and noise."""
