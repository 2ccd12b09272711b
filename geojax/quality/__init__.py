"""How far to trust a solution: precision, tests and reliability."""
