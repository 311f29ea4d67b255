"""Order reduction by boxing, against fractions."""

import numpy as np
import pytest
from rationals import exact

from symreach.kernel.boxing import kth_greatest, reduce_order
from symreach.kernel.taylor import TaylorModels


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("keep", [0, 3, 20])
def test_a_reduced_zonotope_holds_the_whole_and_has_its_bounding_box(seed, keep):
    random = np.random.default_rng(seed)
    models = TaylorModels(random.normal(size=(3, 10, 2)), random.random((3, 2)), None)
    scale = 10.0 ** random.uniform(-50, 50, (3, 1))
    models = TaylorModels(models[0] * scale[..., None], models[1] * scale, models.bounds)
    found = reduce_order(models, 2, keep)
    assert found.coefficients.shape[1] == 2 + min(keep, 8) + 3
    assert (found.coefficients[:, :2] == models.coefficients[:, :2]).all()
    directions = exact(np.vstack([np.eye(3), random.normal(size=(6, 3))]) / scale.T)
    before, after = (
        abs(np.tensordot(directions, exact(m.coefficients[:, 2:]), 1)).sum(axis=1)
        + abs(directions) @ exact(m.remainder)
        for m in (models, found)
    )
    assert (before <= after).all() and (after - before < 1e-13)[:3].all()


def test_reduction_keeps_the_generator_that_a_box_would_enclose_worst():
    coefficients = np.array([[0.0, 5, 1, 0.01], [0, 0, -1, 5]])[..., None]
    found = reduce_order(TaylorModels(coefficients, np.zeros((2, 1)), None), 1, 1)
    assert found.coefficients[..., 0] == pytest.approx(np.array([[0, 1, 5.01, 0], [0, -1, 0, 5]]))


def test_generators_that_tie_are_kept_up_to_the_limit():
    found = reduce_order(TaylorModels(np.ones((2, 8, 1)), np.zeros((2, 1)), None), 1, 3)
    assert found.coefficients[..., 0] == pytest.approx(
        np.array([[1, 1, 1, 1, 4, 0], [1] * 4 + [0, 4]])
    )


def test_selection_agrees_with_sorting():
    random = np.random.default_rng(0)
    for count in range(1, 30):
        values = random.integers(8, size=count).astype(float)
        found = [kth_greatest(values.copy(), count, rank) for rank in range(count)]
        assert found == sorted(values, reverse=True)
