"""A free bundle block: eight simulated photographs from all round an object, with no starts for their attitudes."""

import numpy as np
from scipy.spatial.transform import Rotation

import geojax as gj


@gj.observation(gj.LENGTH, components=("image_x", "image_y"), owner={"attitude": "camera"})
def photographed(camera: gj.Space, target: gj.Space, attitude: gj.Rotation, focal_length: gj.Parameter = 0.05):
    """Metres on the sensor. The attitude turns the camera's axes into the network's, and it looks along its -z."""
    ray = attitude.T @ (target - camera)
    return -focal_length * ray[:2] / ray[2]


def simulated(random):
    """The network, and the true attitudes and targets."""
    targets, around = random.uniform(-1, 1, (20, 3)), np.arange(8) * np.pi / 4
    centres = np.column_stack([5 * np.sin(around), 5 * np.cos(around), random.uniform(-2, 2, 8)])
    rolls = Rotation.from_rotvec(np.outer(around, [0, 0, 1]))
    attitudes = Rotation.concatenate([Rotation.align_vectors(centre, [0, 0, 1])[0] for centre in centres]) * rolls
    net, ids = gj.Network("A simulated bundle block"), [f"T{number}" for number in range(20)]
    net.add_point(ids, *targets.T, datum=True)
    for number, centre in enumerate(centres):
        net.add_point(f"C{number}", *centre.round(2))
        image = [photographed(centre, target, attitudes[number].as_matrix()) for target in targets]
        net.add(photographed, f"C{number}", ids, value=random.normal(image, 2e-6), sigma=2e-6)
    return net, attitudes, targets


if __name__ == "__main__":
    net, attitudes, targets = simulated(np.random.default_rng(0))
    result = gj.adjust(net)
    found = Rotation.from_rotvec(result.parameters["value"].to_numpy(copy=True).reshape(8, 3))
    miss = (found * attitudes.inv()).magnitude().max()
    print(f"sigma0 {result.sigma0:.2f}, attitudes within {miss / gj.ARCSEC:.0f} arcsec")
