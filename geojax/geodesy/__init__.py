"""The geometry that every job shares: the frame, the ellipsoid, the motions of a network, error ellipses."""
