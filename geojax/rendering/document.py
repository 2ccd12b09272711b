"""What a job's report is made of. A job describes its result once, and the renderers do the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

Texts = Sequence[str] | np.ndarray


@dataclass(frozen=True)
class Column:
    """Texts, or numbers in the unit that is shown. NaN and None are blank."""

    title: str
    values: Sequence[object] | np.ndarray
    digits: int | np.ndarray | None = None  # decimals, for all rows or for each; None for texts
    unit: str = ""
    by_size: bool = False  # the page sorts it without its sign, the largest first, as suits residuals and w
    is_outcome: bool = False  # a last column of texts, which stays in view while a wide table scrolls


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    marked: np.ndarray | None = None  # rows that deserve attention
    links: Sequence[Texts] = ()  # one column of point ids, or two for the ends of a line, that tie rows to the plan


@dataclass(frozen=True)
class Facts:
    """Labelled values, one to a line."""

    entries: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Notes:
    """A list of remarks, such as warnings."""

    texts: Sequence[str]


@dataclass(frozen=True)
class Lines:
    """A plan's lines between points. Shapes (n,); several may join the same two points."""

    start: np.ndarray  # positions in the plan's points
    end: np.ndarray
    labels: Texts
    marked: np.ndarray | None = None
    faint: np.ndarray | None = None
    along: np.ndarray | None = None  # a residual in metres, drawn along the line
    across: np.ndarray | None = None  # one that is drawn across it, positive to the right
    shade: np.ndarray | None = None  # from 0 (bad) to 1 (good)


@dataclass(frozen=True)
class Plan:
    """A map of p points, in metres. Small figures are exaggerated by the renderer; NaN draws nothing."""

    ids: Texts
    east: np.ndarray
    north: np.ndarray
    fixed: np.ndarray | None = None
    marked: np.ndarray | None = None
    lines: Lines | None = None
    ellipses: np.ndarray | None = None  # (p, 3): semi-axes, and the major one's bearing in radians
    rectangles: np.ndarray | None = None  # (p, 3): half sides, and the longer one's bearing
    arrows: np.ndarray | None = None  # (p, 2): east and north
    legend: dict[str, str] = field(default_factory=dict)  # what "ellipses", "marked", "shade" and the like mean here
    to_scale: bool = True  # False for a diagram, whose places mean nothing
    unit: str = "m"  # in which the scale bars and the axes count: "m", "ft" or "usft"


@dataclass(frozen=True)
class Histogram:
    """Values that should be standard normal, against that density."""

    label: str
    values: np.ndarray
    limit: float | None = None


@dataclass(frozen=True)
class Curves:
    """Lines over a common axis; the labelled ones stand out."""

    x_label: str
    y_label: str
    x: np.ndarray  # (n,)
    y: np.ndarray  # (curves, n)
    labels: Texts  # "" for a curve that is drawn faintly


Item = str | Table | Facts | Notes | Plan | Histogram | Curves


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]  # a plain text is a paragraph


@dataclass(frozen=True)
class Document:
    title: str
    verdict: str
    sections: Sequence[Section]
    passed: bool | None = None
