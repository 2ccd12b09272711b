"""Colours that the page and the figure share, chosen to stay apart for colour-blind readers."""

INK = "#1c2733"
GREY = "#c3cad2"
PALE_BLUE = "#9cc3de"
BLUE = "#0072b2"
GREEN = "#009e73"
PURPLE = "#7b3294"
ALERT = "#d5400a"

# Colour and width from bad to good. Lightness and width both carry the order, so it survives a grey print.
SHADES = (("#440154", 3.0), ("#3b528b", 2.3), ("#21918c", 1.7), ("#5ec962", 1.2), ("#c5d62a", 0.9))

_COLOURS = (BLUE, ALERT, GREEN, PURPLE, "#e69f00", INK, "#56b4e9")
_DASHES = ((), (4, 2), (1, 1.5), (5, 1.5, 1, 1.5))


def curve_pen(index: int) -> tuple[str, tuple[float, ...]]:
    """The colour of a labelled curve, and its dashes in line widths."""
    return _COLOURS[index % len(_COLOURS)], _DASHES[index % len(_DASHES)]
