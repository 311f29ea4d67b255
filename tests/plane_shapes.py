"""Random polygons and zonotopes in each of the frames of `exact_geometry`."""

import numpy as np
import pytest
from exact_geometry import FRAMES, cloud, exact, signs

from symreach.kernel.polytopes import convex_hulls

in_every_frame = pytest.mark.parametrize("frame", FRAMES)


def polygons(random, frame, count=16):
    clouds = [(cloud(random, random.integers(1, 9)) + frame[1]) * frame[0] for _ in range(count)]
    owner = np.repeat(np.arange(count), list(map(len, clouds)))
    return clouds, convex_hulls(np.vstack(clouds), owner, owner >= 0)


def zonotopes(random, frame, count, factors=4):
    lengths = random.choice([0, 1e-13, 0.2, 1], (count, 1, factors))
    generators = np.array([cloud(random, factors).T for _ in range(count)]) * lengths
    centres = (random.uniform(-2, 2, (count, 2)) + frame[1]) * frame[0]
    generators = generators * np.array(frame[0])[:, None]
    return centres, generators


def corners_of(centre, generators):
    return exact(centre) + signs(generators.shape[1]) @ exact(generators).T
