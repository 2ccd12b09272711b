"""From a network's arrays to its solution: linearisation, datum, Gauss-Newton with reweighting."""
