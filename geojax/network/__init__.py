"""What the user said: points, parameters and observations, with the lines that they came from."""
