"""Linear maps and input zonotopes, against fractions and quadrature."""

from itertools import product

import numpy as np
import pytest
from linear_flows import MILD, column, kernel, matrix
from rationals import exact as exactly

from symreach.arithmetic.interval import Interval
from symreach.kernel import flow
from symreach.kernel.exponential import PowerSeries, phi_functions
from symreach.kernel.substep import generator_support
from symreach.kernel.taylor import TaylorModels


@pytest.mark.parametrize(("name", "parts"), list(product(MILD, [1, 4, 32])))
def test_the_input_zonotope_holds_every_switching_signal(name, parts):
    A, E, radii = matrix(name), np.array([[0.0, 1], [1, -0.5]]), column(1, 0.3)
    grid = phi_functions(PowerSeries.of(A, 0), np.arange(parts + 1) * (0.5 / parts), 0)
    generators, box = flow.input_zonotope(A, E, grid, 0.5 / parts)
    angles = np.linspace(0, np.pi, 60)
    directions = np.array([np.cos(angles), np.sin(angles)])
    true = np.abs(directions.T @ (kernel(A, 0.5)[1] @ E)).sum(axis=0) @ radii[:, 0]
    found = np.array([generator_support(own, generators, radii[:, 0]) for own in directions.T])
    found += np.abs(directions.T) @ box @ radii[:, 0]
    assert (true <= found * (1 + 1e-6)).all()
    if parts == 32:
        assert found.max() < 1.15 * true.max()


def test_a_linear_map_covers_its_error_and_its_rounding():
    rng = np.random.default_rng(0)
    for error in (0.0, 1e-3):
        mid, points = rng.normal(size=(3, 4)), rng.normal(size=(4, 20)) * [[1e8], [1], [1e8], [1]]
        linear, boxes = flow.Linear(mid, np.full_like(mid, error)), Interval.of(points)
        rest, direction = Interval.of(rng.normal(size=(3, 20))), rng.normal(size=(3, 20))
        moved = exactly(mid) + exactly(linear.error * rng.choice([-1, 1], mid.shape))
        true = moved @ exactly(points)
        image = linear.on_boxes(boxes)
        assert ((image.lo <= true) & (true <= image.hi)).all()
        true += exactly(rest.lo)
        models = linear.on_models(TaylorModels(points[:, None], 0 * points, boxes), rest)
        assert (abs(true - exactly(models.coefficients[:, 0])) <= models.remainder).all()
        bound = linear.pull_back(direction, boxes, rest)
        claimed = (exactly(bound.weights) * exactly(points)).sum(axis=0) + exactly(bound.constant)
        assert ((exactly(direction) * true).sum(axis=0) <= claimed).all()
