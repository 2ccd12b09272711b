"""Researchers' own types beside GTSAM's built-in factors: a pose graph and a bundle block. Building is not timed."""

import gzip
from pathlib import Path
from typing import Annotated

import gtsam
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import geojax as gj
from benchmarks.timing import Row, best_times, ratio

POSE_GRAPH = Path(__file__).resolve().parents[2] / "shared" / "data" / "research" / "w10000.graph.gz"
FOCAL_LENGTH = 2000.0  # pixels
Heading = Annotated[gj.Parameter, gj.ANGLE]


@gj.observation(gj.LENGTH, components=("ahead", "left"))
def step(a: gj.Plane, b: gj.Plane, heading: Heading):
    return jnp.array([[jnp.cos(heading), jnp.sin(heading)], [-jnp.sin(heading), jnp.cos(heading)]]) @ (b - a)


@gj.observation(gj.ANGLE)
def turn(before: Heading, after: Heading):
    return after - before


def pose_graph() -> tuple[gj.Network, gtsam.NonlinearFactorGraph, gtsam.Values]:
    """GTSAM's simulated graph of 10,000 poses, at unit weights, with the first pose held."""
    with gzip.open(POSE_GRAPH, "rt") as file:
        lines = [line.split() for line in file]
    poses = np.array([line[2:5] for line in lines if line[0] == "VERTEX2"], float)
    edges = np.array([line[1:6] for line in lines if line[0] == "EDGE2"], float)
    (first, second), ids = edges[:, :2].T.astype(int), np.arange(len(poses))
    net, headings = gj.Network(), np.array([f"heading {number}" for number in ids])
    net.add_point(ids, *poses[:, :2].T, fixed=ids == 0)
    for number, name in enumerate(headings.tolist()):
        net.add_parameter(name, poses[number, 2], fixed=number == 0)
    net.add(step, first, second, value=edges[:, 2:4], sigma=1.0, heading=headings[first])
    net.add(turn, value=edges[:, 4], sigma=1.0, before=headings[first], after=headings[second])

    graph, start, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Unit.Create(3)
    for number, pose in enumerate(poses):
        start.insert(number, gtsam.Pose2(*pose))
    graph.add(gtsam.PriorFactorPose2(0, start.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-6)))
    for one, other, move in zip(first.tolist(), second.tolist(), edges[:, 2:], strict=True):
        graph.add(gtsam.BetweenFactorPose2(one, other, gtsam.Pose2(*move), noise))
    return net, graph, start


@gj.observation("pixel", components=("u", "v"), owner={"attitude": "camera"})
def imaged(camera: gj.Space, target: gj.Space, attitude: gj.Rotation):
    ray = attitude.T @ (target - camera)
    return FOCAL_LENGTH * ray[:2] / ray[2]


def bundle_block(cameras: int = 50, targets: int = 3000) -> tuple[gj.Network, gtsam.NonlinearFactorGraph, gtsam.Values]:
    """A simulated ring of cameras round an object with four fixed targets. Each target is in five photographs."""
    rng, around = np.random.default_rng(0), 2 * np.pi * np.arange(cameras) / cameras
    centres = np.column_stack([10 * np.sin(around), 10 * np.cos(around), rng.uniform(-3, 3, cameras)])
    attitudes = Rotation.concatenate([Rotation.align_vectors(-centre, [0, 0, 1])[0] for centre in centres])
    places, seen = rng.uniform(-2, 2, (targets, 3)), np.repeat(np.arange(targets), 5)
    seeing = (rng.integers(cameras, size=(targets, 1)) + 3 * np.arange(5)).ravel() % cameras
    rays = attitudes[seeing].inv().apply(places[seen] - centres[seeing])
    images = rng.normal(FOCAL_LENGTH * rays[:, :2] / rays[:, 2:], 0.5)
    is_fixed = np.arange(targets) < 4
    places, centres = rng.normal(places, 0.02 * ~is_fixed[:, None]), rng.normal(centres, 0.02)
    attitudes = attitudes * Rotation.from_rotvec(rng.normal(0, 0.002, (cameras, 3)))

    net, names = gj.Network(), np.array([f"C{number}" for number in range(cameras)])
    net.add_point(np.arange(targets), *places.T, fixed=is_fixed)
    net.add_point(names, *centres.T)
    net.add(imaged, names[seeing], seen, value=images, sigma=0.5, attitude=np.char.add(names[seeing], " attitude"))
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for number, (name, attitude) in enumerate(zip(names.tolist(), attitudes.as_matrix(), strict=True)):
        net.add_parameter(f"{name} attitude", attitude)
        start.insert(targets + number, gtsam.Pose3(gtsam.Rot3(attitude), centres[number]))
    for number, place in enumerate(places):
        start.insert(number, place)
        if is_fixed[number]:
            graph.add(gtsam.PriorFactorPoint3(number, place, gtsam.noiseModel.Isotropic.Sigma(3, 1e-7)))
    noise, lens = gtsam.noiseModel.Isotropic.Sigma(2, 0.5), gtsam.Cal3_S2(FOCAL_LENGTH, FOCAL_LENGTH, 0, 0, 0)
    for image, camera, target in zip(images, seeing.tolist(), seen.tolist(), strict=True):
        graph.add(gtsam.GenericProjectionFactorCal3_S2(image, noise, targets + camera, target, lens))
    return net, graph, start


def _beside(net: gj.Network, graph: gtsam.NonlinearFactorGraph, start: gtsam.Values, statistics: bool) -> str:
    """Both reach the same cost, or the run stops."""

    def solve() -> gtsam.Values:
        return gtsam.GaussNewtonOptimizer(graph, start).optimize()

    result = gj.adjust(net, statistics=statistics)
    ours, theirs = (
        np.sum((result.observations["residual"] / result.observations["sigma"]) ** 2) / 2,
        graph.error(solve()),
    )
    if abs(ours - theirs) > 1e-3 * theirs:
        raise SystemExit(f"geojax ends at the cost {ours}, and GTSAM at {theirs}")
    return ratio(*best_times(lambda: gj.adjust(net, statistics=statistics), solve, repeats=7))


def rows() -> list[Row]:
    poses = _beside(*pose_graph(), False) if POSE_GRAPH.exists() else "not measured: no reference data"
    return [
        ("10,000 poses, estimates only: geojax over GTSAM", poses, "at most 1.5 ×"),
        (
            "30,000 image coordinates: geojax with all statistics over GTSAM with none",
            _beside(*bundle_block(), True),
            "at most 1.5 ×",
        ),
    ]
