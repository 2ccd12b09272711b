"""geojax beside GTSAM on the benchmark grid, and BIBER beside least squares. Building the networks is not timed."""

import gtsam
import numpy as np

import geojax as gj
from benchmarks.grid import DIRECTION_SIGMA, Grid, simulated_grid
from benchmarks.timing import Row, best_times, ratio

K = 100
_HELD = 1e-9  # metres; GTSAM fixes a position with a prior, and the orientation must stay free


def factor_graph(grid: Grid) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
    """One Pose2 per point. GTSAM counts angles counter-clockwise from east."""
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    stations, first_sights = np.unique(grid.sights[:, 0], return_index=True)
    sights = grid.start[grid.sights[first_sights, 1]] - grid.start[stations]
    headings = np.arctan2(sights[:, 1], sights[:, 0]) + grid.directions[first_sights]
    for point, (position, heading) in enumerate(zip(grid.start, headings, strict=True)):
        pose = gtsam.Pose2(*position, heading)
        start.insert(point, pose)
        if grid.fixed[point]:
            graph.add(gtsam.PriorFactorPose2(point, pose, gtsam.noiseModel.Diagonal.Sigmas([_HELD, _HELD, 1e3])))
    noise = gtsam.noiseModel.Isotropic.Sigma(1, DIRECTION_SIGMA)
    for (station, target), value in zip(grid.sights.tolist(), grid.directions, strict=True):
        graph.add(gtsam.BearingFactorPose2(station, target, gtsam.Rot2(-value), noise))
    for (station, target), value, sigma in zip(grid.sides.tolist(), grid.distances, grid.distance_sigmas, strict=True):
        graph.add(gtsam.RangeFactorPose2(station, target, value, gtsam.noiseModel.Isotropic.Sigma(1, sigma)))
    return graph, start


def rows() -> list[Row]:
    grid = simulated_grid(K)
    net, (graph, start) = grid.network(), factor_graph(grid)
    faulty = simulated_grid(K, gross_share=0.01).network()

    def solve() -> gtsam.Values:
        return gtsam.GaussNewtonOptimizer(graph, start).optimize()

    covariances = []

    def solve_with_marginals() -> None:
        marginals = gtsam.Marginals(graph, solve())
        covariances[:] = [marginals.marginalCovariance(point) for point in range(K * K)]

    points = gj.adjust(net, precision_scale="apriori").points
    gap = np.abs(gtsam.utilities.extractPose2(solve())[:, :2] - points[["east", "north"]].to_numpy()).max()
    gj.adjust(faulty, gj.Biber())
    ours, quick, theirs, plain, robust = best_times(
        lambda: gj.adjust(net),
        lambda: gj.adjust(net, statistics=False),
        solve,
        lambda: gj.adjust(faulty),
        lambda: gj.adjust(faulty, gj.Biber()),
    )
    (marginals,) = best_times(solve_with_marginals, repeats=1)
    # GTSAM's covariances are along each pose's own axes, which leaves their trace unchanged.
    traces = np.array([covariance[0, 0] + covariance[1, 1] for covariance in covariances])
    same_precision = np.allclose(traces, points["sigma_east"] ** 2 + points["sigma_north"] ** 2, rtol=1e-3, atol=1e-12)
    if gap > 1e-5 or not same_precision:
        raise SystemExit(f"geojax and GTSAM disagree: coordinates by {gap} m; variances equal: {same_precision}")
    return [
        (f"k = {K}: GTSAM with marginals over geojax with all statistics", ratio(marginals, ours), "at least 15 ×"),
        (f"k = {K}: geojax over GTSAM, coordinates only", ratio(quick, theirs), "at most 1.5 ×"),
        (f"k = {K}: largest difference from GTSAM's coordinates", f"{gap * 1e3:.1e} mm", "0.01 mm"),
        (f"k = {K}, 1 % gross errors: BIBER over least squares", ratio(robust, plain), "at most 4 ×"),
    ]
