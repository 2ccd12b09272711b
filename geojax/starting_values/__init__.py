"""The search for starting values of coordinates and parameters."""
