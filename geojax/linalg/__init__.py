"""Sparse normal equations: ordering, Cholesky factor and selected inverse. Knows no geodesy."""
