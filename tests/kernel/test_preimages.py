"""Preimages of polygons, against SciPy's LP solver."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from symreach.kernel.polytopes import Polytopes
from symreach.kernel.preimages import preimages


@pytest.mark.parametrize("corners", [1, 2, 6])
def test_preimages_are_what_an_lp_finds(corners):
    random, count = np.random.default_rng(corners), 16

    def polygons(each):
        points, margins = random.normal(size=(count * each, 2)), np.zeros((count, 2))
        return Polytopes(points, np.full(count, each), margins).merged(np.arange(count))

    sources, targets = polygons(7), polygons(corners)
    maps = random.normal(size=(count, 2, 5)) * [1, 1, 1, 0.3, 0.3]
    maps[::4, :, 1] = maps[::4, :, 0]  # singular
    found, left = preimages(sources, maps, np.zeros((count, 2)), targets)
    assert 0 < len(left) < count
    for i, direction in product(range(count), random.normal(size=(2, 2))):
        P, T = (shapes.take(np.array([i])).points.T for shapes in (sources, targets))
        kinds = np.repeat([0, 1, 2], [P.shape[1], T.shape[1], 2])
        rows = np.vstack(
            [np.hstack([maps[i, :, :2] @ P, -T, maps[i, :, 3:]]), kinds == 0, kinds == 1]
        )
        best = linprog(
            np.pad(-direction @ P, (0, len(kinds) - P.shape[1])),
            A_eq=rows,
            b_eq=np.r_[-maps[i, :, 2], 1, 1],
            bounds=[(-(kind == 2).real, 1) for kind in kinds.tolist()],
        )
        assert best.success == (i in left)
        if best.success:
            points = found.take(np.flatnonzero(left == i)).points
            assert (points @ direction).max() == pytest.approx(-best.fun, abs=1e-8)
