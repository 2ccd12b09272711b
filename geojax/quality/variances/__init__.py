"""Variance components: the model, the sums that the estimators need, and their iteration."""
