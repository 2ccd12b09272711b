"""Monte Carlo of gross-error detection."""
