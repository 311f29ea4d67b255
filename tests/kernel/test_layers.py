"""The vectorised sums of wide layers, against fractions."""

import numpy as np
import pytest
from model_runs import factors_at, on_boxes, points_in, random_boxes
from rationals import exact

from symreach.kernel.layers import layer_sums
from symreach.kernel.taylor import Basis
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.operations import Clip
from symreach.program.schedule import Schedule


def test_each_weight_takes_the_end_that_its_sign_asks_for():
    layer = np.array([[1.0, -2, 3], [2, 5, -1], [0.5, 0.25, 0], [0, 0, 0]])
    # The ranges are [-1, 2], [2, 5] and [-3, -1].
    assert layer_sums(np.array([2.0, -1, -3]), layer) == (2 + 5 - 3, 4 - 2 + 9, 10, 15, 1.25)


@pytest.mark.parametrize("width", [1e-9, 0.05, 2])
def test_the_models_of_a_wide_network_hold_its_values(width):
    random, builder = np.random.default_rng(0), Builder(["x", "y"])
    matrices = [random.normal(size=shape) for shape in ((40, 2), (40, 40), (40, 40))]
    values = [Affine.variable(0), Affine.variable(1)]
    for matrix in matrices:
        rows = [Affine.combine(list(zip(row, values, strict=True)), 1) for row in exact(matrix)]
        values = [builder.apply(Clip(0.0, np.inf), row) for row in rows]
    schedule = Schedule(builder.finish(rows))
    assert schedule.code.stages["block_size"].max() == 40
    lower, upper = random_boxes(random, [width])
    models, _ = on_boxes(schedule, lower, upper, Basis(2, 0))
    table, rest = exact(models.coefficients[..., 0]), exact(models.radius_past(3)[:, 0])
    for point in points_in(random, lower[:, 0], upper[:, 0]):
        true = exact(matrices[0]) @ exact(point) + 1
        for matrix in matrices[1:]:
            true = exact(matrix) @ np.maximum(true, 0) + 1
        columns = [1, *factors_at(point, lower[:, 0], upper[:, 0])]
        assert (abs(table[:, :3] @ columns - true) <= rest).all()
        assert ((models.bounds.lo[:, 0] <= true) & (true <= models.bounds.hi[:, 0])).all()
    assert width > 1e-9 or rest.max() < 1e-9
