"""Estimators: a loss function each."""
