"""The sparse layer against plain dense NumPy, and against closed forms."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geojax as gj
from geojax.linalg.cholesky import factorize
from geojax.linalg.inverse import SelectedInverse
from geojax.linalg.pattern import Pattern


@pytest.fixture(params=["as installed", "without pymetis"])
def either_ordering(request, monkeypatch):
    if request.param == "without pymetis":
        monkeypatch.setitem(sys.modules, "pymetis", None)


def links(shape, count):
    """Pairs of nodes, of about `count` nodes."""
    index = np.arange(count)
    side = int(count**0.5)
    grid = index[: side * side].reshape(side, side)
    ends = {
        "chain": [(index[:-1], index[1:])],
        "star": [(0 * index[1:], index[1:])],
        "stars": [(index // 40 * 40, index), (index[:-40:40], index[40::40])],
        "unconnected": [(index, index)],
        "pairs": [(index[:-1:2], index[1::2])],
        "grid": [(grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid[1:, 1:], grid[:-1, :-1])],
        "random": [np.random.default_rng(count).integers(count, size=(2, 2 * count))],
    }[shape]
    return np.concatenate([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in ends])


def columns_of(pairs, width):
    return (pairs[:, :, None] * width + np.arange(width)).reshape(len(pairs), 2 * width)


def dense_normal(size, elements, blocks):
    normal = np.zeros((size + 1, size + 1))
    for columns, block in zip(elements, blocks, strict=True):
        np.add.at(normal, (columns[:, :, None], columns[:, None]), block.mT @ block)
    return normal[:-1, :-1]


def check_against_dense(nodes, elements, blocks, hold, floor=1e-9):
    size = len(nodes)
    normal = dense_normal(size, elements, blocks)
    pattern = Pattern(nodes, elements)
    factor = factorize(pattern, pattern.assemble(blocks), np.full(size, floor), hold)

    schur, held = normal.copy(), []
    for j in pattern.tree.order:
        if hold[j] or schur[j, j] <= floor:
            held.append(j)
        else:
            rows = np.flatnonzero(schur[j])
            schur[np.ix_(rows, rows)] -= np.outer(schur[j, rows], schur[j, rows] / schur[j, j])
        schur[j] = schur[:, j] = 0
    assert_array_equal(factor.held, sorted(held))

    kept = np.ix_(*[np.setdiff1d(np.arange(size), factor.held)] * 2)
    q = np.zeros((size + 1, size + 1))
    q[kept] = np.linalg.inv(normal[kept])
    close = {"rtol": 0, "atol": 1e-8 * np.abs(q).max()}
    rng = np.random.default_rng(0)
    for rhs in [
        *(rng.normal(size=(size, *k)) for k in [(), (0,), (1,)]),
        rng.normal(size=(4, size)).T,
        np.eye(size, 3),
    ]:
        x = factor.solve(rhs)
        assert_allclose(x, q[:-1, :-1] @ rhs, **close)
        assert not x[factor.held].any()

    chosen = rng.permutation(size)[: 1 + size // 3]
    assert_allclose(factor.inverse_among(chosen), q[np.ix_(chosen, chosen)], **close)
    inverse = SelectedInverse(factor)
    rows, cols = np.nonzero(nodes[:, None] == nodes)
    assert_allclose(inverse.entries(rows, cols), q[rows, cols], **close)
    for k, (columns, left) in enumerate(zip(elements, blocks, strict=True)):
        pairs = columns[:, :, None], columns[:, None]
        assert_allclose(inverse.entries(*pairs), q[pairs], **close)
        right = rng.normal(size=left.shape)
        assert_allclose(inverse.sandwich(k, left, right), ((left @ q[pairs]) * right).sum(axis=2), **close)
    return factor


SHAPES = ["chain", "star", "stars", "unconnected", "pairs", "grid", "random"]


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=12)
@given(
    count=st.sampled_from([200, 5, 40, 330]),
    width=st.integers(1, 3),
    shared=st.booleans(),
    held_share=st.sampled_from([0, 0.02, 0.6]),
    seed=st.integers(0, 999),
)
def test_any_shape_agrees_with_dense(either_ordering, shape, count, width, shared, held_share, seed):
    rng = np.random.default_rng(seed)
    size = count * width + 3
    columns = columns_of(links(shape, count), width)
    if shared:
        columns = np.column_stack([columns, np.full(len(columns), size - 1)])
    shuffle = rng.permutation(size)
    nodes = np.empty(size, int)
    nodes[shuffle] = 7 * rng.permutation(size)[np.arange(size) // width] - 50
    columns = np.where(rng.random(columns.shape) < 0.03, -1, shuffle[columns])
    elements = [columns, columns[::3], columns[:0], rng.integers(-1, size, (2, 12))]
    rows = [2 * width + 3, 1, 2, 14]
    blocks = [rng.normal(size=(len(e), b, e.shape[1])) for e, b in zip(elements, rows, strict=True)]
    check_against_dense(nodes, elements, blocks, rng.random(size) < held_share)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [30, 300])
def test_differences_lose_one_column_for_each_freedom(either_ordering, shape, count):
    columns = columns_of(links(shape, count), 2)
    mixing = np.random.default_rng(1).normal(size=(len(columns), 4, 2))
    blocks = [np.concatenate([mixing, -mixing], axis=2)]
    factor = check_against_dense(np.arange(2 * count) // 2, [columns], blocks, np.zeros(2 * count, bool))
    rank = np.linalg.matrix_rank(dense_normal(2 * count, [columns], blocks), tol=1e-9, hermitian=True)
    assert len(factor.held) == 2 * count - rank >= 2


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("held_share", [0, 0.1])
def test_stars_beside_a_chain_agree_with_dense(width, held_share):
    rng, count, rest = np.random.default_rng(width), 500, 60
    leaves = np.arange(count * width).reshape(count, width)
    hubs = leaves.size + np.where(np.arange(count)[:, None] < 250, [0, 1, 2, 3], [2, 3, 4, -1 - leaves.size])
    size, chain = leaves.size + rest, leaves.size + links("chain", rest)
    nodes, shuffle = np.empty(size, int), np.append(rng.permutation(size), -1)
    nodes[shuffle[:-1]] = np.r_[leaves.ravel() // width, count + np.arange(rest)]
    elements = [shuffle[np.c_[hubs, leaves]], shuffle[chain]]
    blocks = [rng.normal(size=(len(columns), width + 2, columns.shape[1])) for columns in elements]
    blocks[0][::9, :, 4] = blocks[0][::9, :, -1] * (width > 1)  # singular leaves
    factor = check_against_dense(nodes, elements, blocks, rng.random(size) < held_share)
    assert len(factor.pattern.tree.stars) == 2 and len(factor.held) >= count // 9


@pytest.mark.parametrize("held_share", [0, 0.05])
def test_targets_with_different_cameras_agree_with_dense(held_share):
    rng, cameras, targets = np.random.default_rng(0), 24, 600
    widths = np.r_[rng.integers(1, 3, targets), np.full(cameras, 4)]
    nodes, firsts = np.repeat(np.arange(len(widths)), widths), np.cumsum(widths) - widths
    columns = np.where(np.arange(4) < widths[:, None], firsts[:, None] + np.arange(4), -1)
    seen = np.repeat(np.arange(targets), rng.integers(2, 6, targets))
    seeing = targets + (seen * cameras // targets + rng.integers(4, size=len(seen))) % cameras
    elements = [np.c_[columns[seeing], columns[seen, :2]]]
    factor = check_against_dense(
        nodes, elements, [rng.normal(size=(len(seen), 2, 6))], rng.random(len(nodes)) < held_share
    )
    tree = factor.pattern.tree
    assert {star.width for star in tree.stars} == {1, 2} and len(tree.stars) > 2
    assert tree.stars[-1].columns.stop > 0.8 * firsts[targets]


def test_a_high_floor_removes_regular_columns_exactly():
    columns = columns_of(links("grid", 225), 2)
    blocks = [np.random.default_rng(2).normal(size=(len(columns), 1, 4))]
    factor = check_against_dense(np.arange(450) // 2, [columns], blocks, np.zeros(450, bool), floor=2.0)
    assert 20 < len(factor.held) < 400


def test_wide_correlated_blocks():
    rng = np.random.default_rng(3)
    elements = [np.stack([np.arange(400), np.arange(350, 750)])]
    check_against_dense(np.arange(750) // 3, elements, [rng.normal(size=(2, 450, 400))], np.zeros(750, bool))


@pytest.mark.parametrize("size", [0, 1, 400])
def test_nothing_observed(size):
    for elements in [], [np.zeros((0, 3), int), np.zeros((2, 0), int), np.full((2, 3), -1)]:
        blocks = [np.ones((len(e), 1, e.shape[1])) for e in elements]
        assert len(check_against_dense(np.arange(size), elements, blocks, np.zeros(size, bool)).held) == size


def levelling_line(count):
    pattern = Pattern(np.arange(count), [links("chain", count + 1) - 1])
    return pattern, np.tile([-1.0, 1.0], (count, 1, 1))


def factor_of(pattern, block):
    return factorize(pattern, pattern.assemble([block]), np.zeros(pattern.size), np.zeros(pattern.size, bool))


def test_variance_grows_linearly_along_a_line(either_ordering):
    pattern, block = levelling_line(20_000)
    block[0, 0, 0] = np.nan  # at the skipped column
    inverse, index = SelectedInverse(factor_of(pattern, block)), np.arange(20_000)
    assert_allclose(inverse.entries(index, index), index + 1, rtol=1e-7)
    assert_allclose(inverse.sandwich(0, block, block), 1, rtol=1e-7)
    assert inverse.entries(-1, 5) == 0
    with pytest.raises(LookupError, match="not on the pattern"):
        inverse.entries(0, index)
    with pytest.raises(IndexError):
        inverse.entries(0, -2)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_is_no_rank_defect(value):
    pattern, block = levelling_line(500)
    block[77, 0, 1] = value
    with pytest.raises(FloatingPointError):
        factor_of(pattern, block)


def test_wrong_shapes_are_refused():
    pattern, block = levelling_line(5)
    with pytest.raises(ValueError, match="columns from -1 to 1"):
        Pattern(np.arange(2), [np.array([[0, 2]])])
    with pytest.raises(ValueError, match="blocks of shape"):
        pattern.assemble([block[1:]])
    with pytest.raises(ValueError, match="right-hand side"):
        factor_of(pattern, block).solve(np.ones(6))


@pytest.mark.parametrize("shape", SHAPES[:-1])
def test_the_factor_stays_sparse_and_its_fronts_few(either_ordering, shape):
    count = 10_000
    columns = columns_of(links(shape, count), 2)
    shared = np.column_stack([columns, np.full(len(columns), 2 * count)])
    tree = Pattern(np.arange(2 * count + 1) // 2, [shared]).tree
    assert tree.storage_size < 150 * tree.size
    assert len(tree.fronts) < tree.size / 20


def test_without_pymetis_a_long_traverse_keeps_its_digits(monkeypatch):
    """Minimum degree alone would lose them."""
    monkeypatch.setitem(sys.modules, "pymetis", None)
    legs = np.random.default_rng(0).uniform(50, 150, 10_000)
    east, net, ids = np.cumsum([0, 100, *legs]), gj.Network(), np.arange(len(legs) + 2)
    net.add_point(ids, east, 0.0, fixed=ids < 2)
    net.add(gj.angle, ids[1:-1], ids[2:], ids[:-2], value=np.pi, sigma=5 * gj.CC)
    net.add(gj.distance, ids[1:-1], ids[2:], value=legs, sigma=2 * gj.MM)
    across = 5 * gj.CC * np.linalg.norm(east[-1] - east[1:-1])
    assert gj.adjust(net).points["sigma_north"].iloc[-1] == pytest.approx(across, rel=1e-5)
