"""A simulated network with six gross errors, and what the estimators make of it."""
