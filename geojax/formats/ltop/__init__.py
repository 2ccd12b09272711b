"""The coordinate, measurement and option files of swisstopo's LTOP."""
