"""Loops of rows that are the difference of one coordinate, as in levelling. Fixed points count as one node."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from geojax.quality.conditions.gradients import Condition, Gradients
from geojax.solver.problem import Problem

_GROUND = -1
_SHORT = 8  # the other edges of a longer loop would mostly find it again


@dataclass(frozen=True)
class _Edge:
    row: int
    points: tuple[int, int]
    nodes: tuple[int, int]  # the columns of the two coordinates
    gain: float  # the row's derivative by the second


_Path = list[tuple[int, bool]]  # edges, and whether each is walked from its first point to its second
_Links = dict[int, list[tuple[int, int, bool]]]


def loops(problem: Problem, gradients: list[Gradients], rank: np.ndarray) -> list[Condition]:
    """A full set of independent loops, short ones by preference. `rank` orders the rows, to break ties."""
    edges = sorted((edge for part in gradients for edge in _edges(problem, part)), key=lambda edge: rank[edge.row])
    paths: list[_Path] = []
    first_between: dict[frozenset[int], int] = {}
    for number, edge in enumerate(edges):
        if edge.nodes[0] == edge.nodes[1]:
            paths.append([(number, True)])
        elif (first := first_between.setdefault(frozenset(edge.nodes), number)) != number:
            paths.append([(first, True), (number, edge.nodes != edges[first].nodes)])
    paths += _independent_loops(edges, list(first_between.values()))
    return [_condition(edges, path) for path in paths]


def _edges(problem: Problem, part: Gradients) -> list[_Edge]:
    if part.points.shape[1] != 2:
        return []
    start, end = part.by_points[:, 0], part.by_points[:, 1]
    axis = np.abs(end).argmax(axis=1)
    gain = end[np.arange(len(end)), axis]
    is_difference = ((end != 0).sum(axis=1) == 1) & (start == -end).all(axis=1) & ~part.by_parameters.any(axis=1)
    nodes = problem.column_of[problem.layout.slot_of(part.points, axis[:, None])]
    columns = (column[is_difference].tolist() for column in (part.rows, part.points, nodes, gain))
    return [_Edge(row, tuple(points), tuple(ends), size) for row, points, ends, size in zip(*columns, strict=True)]


def _independent_loops(edges: list[_Edge], numbers: list[int]) -> list[_Path]:
    links: _Links = defaultdict(list)
    closing = _closing_edges(edges, numbers)
    for number in _without_spurs(edges, numbers):
        _link(links, edges, number)
    candidates = []
    passed: set[int] = set()
    for number in sorted({link[1] for around in links.values() for link in around}):
        if number not in passed and (path := _shortest_loop(links, edges, number)):
            candidates.append(path)
            passed.update(edge for edge, _ in path if len(path) > _SHORT)
    basis: dict[int, int] = {}
    chosen = [path for path in sorted(candidates, key=len) if _is_new(basis, path)]
    # The shortest loops can miss one around a hole. Each closing edge has one over the edges before it.
    links.clear()
    for number in numbers:
        if len(chosen) == len(closing):
            break
        if number in closing and number not in basis and _is_new(basis, path := _shortest_loop(links, edges, number)):
            chosen.append(path)
        _link(links, edges, number)
    return chosen


def _closing_edges(edges: list[_Edge], numbers: list[int]) -> set[int]:
    """Those whose ends the earlier edges already join."""
    parent: dict[int, int] = {}

    def root(node: int) -> int:
        while (above := parent.get(node, node)) != node:
            parent[node] = parent.get(above, above)
            node = above
        return node

    closing = set()
    for number in numbers:
        first, second = map(root, edges[number].nodes)
        parent[first] = second
        if first == second:
            closing.add(number)
    return closing


def _without_spurs(edges: list[_Edge], numbers: list[int]) -> list[int]:
    """A search from an edge that leads nowhere would cross the whole network in vain."""
    around = defaultdict(set)
    for number in numbers:
        for node in edges[number].nodes:
            around[node].add(number)
    ends, kept = list(around), set(numbers)
    while ends:
        if len(left := around[ends.pop()]) == 1:
            kept.remove(number := next(iter(left)))
            for node in edges[number].nodes:
                around[node].remove(number)
                ends.append(node)
    return sorted(kept)


def _link(links: _Links, edges: list[_Edge], number: int) -> None:
    start, end = edges[number].nodes
    links[start].append((end, number, True))
    links[end].append((start, number, False))


def _shortest_loop(links: _Links, edges: list[_Edge], number: int) -> _Path:
    """Through one edge, by a breadth-first search; empty if there is none."""
    goal, start = edges[number].nodes
    reached, queue = {start: (goal, number, True)}, [start]
    for node in queue:
        for neighbour, edge, forward in links[node]:
            if edge != number and neighbour not in reached:
                reached[neighbour] = (node, edge, forward)
                queue.append(neighbour)
        if goal in reached:
            path: _Path = []
            while not path or path[-1][0] != number:
                goal, edge, forward = reached[goal]
                path.append((edge, forward))
            return path[::-1]
    return []


def _is_new(basis: dict[int, int], path: _Path) -> bool:
    """Gaussian elimination modulo 2, on sets of edges as bits. A new loop joins the basis, under its last edge."""
    bits = sum(1 << edge for edge, _ in path)
    while bits and (last := bits.bit_length() - 1) in basis:
        bits ^= basis[last]
    if bits:
        basis[last] = bits
    return bool(bits)


def _condition(edges: list[_Edge], path: _Path) -> Condition:
    """It begins at a fixed point if it has one. It is a line if it ends at another."""
    if 2 * sum(forward for _, forward in path) < len(path):  # the way in which most of it was measured
        path = [(edge, not forward) for edge, forward in reversed(path)]
    begin = next((step for step, (edge, forward) in enumerate(path) if edges[edge].nodes[not forward] == _GROUND), 0)
    steps = [(edges[edge], forward) for edge, forward in path[begin:] + path[:begin]]
    points = [edge.points[not forward] for edge, forward in steps]
    last = steps[-1][0].points[steps[-1][1]]
    unit = abs(steps[0][0].gain)
    coefficients = [(unit if forward else -unit) / edge.gain for edge, forward in steps]
    kind, points = ("loop", points) if last == points[0] else ("line", [*points, last])
    return Condition(kind, points, [edge.row for edge, _ in steps], coefficients)
