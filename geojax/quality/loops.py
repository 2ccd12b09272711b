"""Independent loops of a graph, short ones by preference. All known points count as one node, the ground."""

from collections import defaultdict
from collections.abc import Sequence

GROUND = -1
_SHORT = 8  # the other edges of a longer loop would mostly find it again

Edges = list[tuple[int, int]]  # the two nodes of each
Path = list[tuple[int, bool]]  # edges, and whether each is walked from its first node to its second
_Links = dict[int, list[tuple[int, int, bool]]]


def independent_loops(edges: Edges, listed: Sequence[Path] = ()) -> list[Path]:
    """Those that make the `listed` independent ones a full set.

    One that passes the ground begins there. The order of the edges breaks ties.
    """
    basis: dict[int, int] = {}
    if listed and sum(_is_new(basis, path) for path in listed) == len(_closing_edges(edges, list(range(len(edges))))):
        return []
    paths: list[Path] = []
    first_between: dict[frozenset[int], int] = {}
    for number, nodes in enumerate(edges):
        if nodes[0] == nodes[1]:
            paths.append([(number, True)])
        elif (first := first_between.setdefault(frozenset(nodes), number)) != number:
            paths.append([(first, True), (number, nodes != edges[first])])
    paths += _among_distinct(edges, list(first_between.values()))
    if listed:
        paths = [path for path in sorted(paths, key=len) if _is_new(basis, path)]
    return [_from_the_ground(edges, path) for path in paths]


def _from_the_ground(edges: Edges, path: Path) -> Path:
    if 2 * sum(forward for _, forward in path) < len(path):  # the way in which most of it was measured
        path = [(edge, not forward) for edge, forward in reversed(path)]
    begin = next((step for step, (edge, forward) in enumerate(path) if edges[edge][not forward] == GROUND), 0)
    return path[begin:] + path[:begin]


def _among_distinct(edges: Edges, numbers: list[int]) -> list[Path]:
    links: _Links = defaultdict(list)
    if not (closing := _closing_edges(edges, numbers)):
        return []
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


def _closing_edges(edges: Edges, numbers: list[int]) -> set[int]:
    """Those whose ends the earlier edges already join."""
    parent: dict[int, int] = {}

    def root(node: int) -> int:
        while (above := parent.get(node, node)) != node:
            parent[node] = parent.get(above, above)
            node = above
        return node

    closing = set()
    for number in numbers:
        first, second = map(root, edges[number])
        parent[first] = second
        if first == second:
            closing.add(number)
    return closing


def _without_spurs(edges: Edges, numbers: list[int]) -> list[int]:
    """A search from an edge that leads nowhere would cross the whole network in vain."""
    around = defaultdict(set)
    for number in numbers:
        for node in edges[number]:
            around[node].add(number)
    ends, kept = list(around), set(numbers)
    while ends:
        if len(left := around[ends.pop()]) == 1:
            kept.remove(number := next(iter(left)))
            for node in edges[number]:
                around[node].remove(number)
                ends.append(node)
    return sorted(kept)


def _link(links: _Links, edges: Edges, number: int) -> None:
    start, end = edges[number]
    links[start].append((end, number, True))
    links[end].append((start, number, False))


def _shortest_loop(links: _Links, edges: Edges, number: int) -> Path:
    """Through one edge, by a breadth-first search; empty if there is none."""
    goal, start = edges[number]
    reached, queue = {start: (goal, number, True)}, [start]
    for node in queue:
        for neighbour, edge, forward in links[node]:
            if edge != number and neighbour not in reached:
                reached[neighbour] = (node, edge, forward)
                queue.append(neighbour)
        if goal in reached:
            path: Path = []
            while not path or path[-1][0] != number:
                goal, edge, forward = reached[goal]
                path.append((edge, forward))
            return path[::-1]
    return []


def _is_new(basis: dict[int, int], path: Path) -> bool:
    """Gaussian elimination modulo 2, on sets of edges as bits. A new loop joins the basis, under its last edge."""
    bits = sum(1 << edge for edge, _ in path)
    while bits and (last := bits.bit_length() - 1) in basis:
        bits ^= basis[last]
    if bits:
        basis[last] = bits
    return bool(bits)
