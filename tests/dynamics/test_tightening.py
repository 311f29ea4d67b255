"""The ranges of a pipeline's arguments, and the pipeline cut to them, against formulas in NumPy."""

import numpy as np
import pytest
import sympy as sp
from examples import x, y

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.dynamics.compiled.step import CompiledStep
from symreach.dynamics.compiled.tightening import argument_ranges, tightened
from symreach.errors import ContradictionError
from symreach.kernel.taylor import box_models

SYSTEM = sr.System({x: sp.tanh(sp.sin(x) + y + sp.cos(y)), y: y})
BOX = np.array([-3.0, -3.0]), np.array([3.0, 3.0])


@pytest.fixture(scope="module")
def pipeline():
    return SYSTEM.compile(BOX, cells=24, products="squares")._system.loop


def arguments_at(pipeline, a, b):
    """In the order of the stages."""
    values = {"sin": a, "cos": b, "tan": np.sin(a) + b + np.cos(b)}
    return np.array([values[stage.expressions[0][:3]] for stage in pipeline.stages])


@pytest.mark.parametrize("seed", range(8))
def test_the_range_of_each_argument_holds_its_true_values_and_little_more(pipeline, seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(-3, 2.5, (2, 1))
    upper = lower + random.uniform(0, 0.5, (2, 1))
    found = argument_ranges(pipeline, CompiledStep.of_loop(pipeline), box_models(lower, upper))
    grid = np.meshgrid(*np.linspace(lower[:, 0], upper[:, 0], 30).T)
    true = arguments_at(pipeline, *grid).reshape(3, -1)
    assert ((found.lo <= true) & (true <= found.hi)).all()
    assert (found.hi[:, 0] - found.lo[:, 0] <= np.ptp(true, axis=1) + 0.15).all()


def test_a_cut_mesh_has_the_cells_that_meet_its_range_and_ends_there(pipeline):
    cut = tightened(pipeline, Interval(*BOX), Interval(np.full(3, 0.1), np.full(3, 0.6)))
    for stage in cut.stages[:2]:
        assert stage.vertices.ravel() == pytest.approx([0.1, 0.25, 0.25, 0.5, 0.5, 0.6], abs=1e-3)
        true = getattr(np, stage.expressions[0][:3])(stage.vertices)
        assert ((stage.values <= true) & (true <= stage.values + stage.thickness[:, None])).all()


def test_a_range_that_meets_no_cell_is_a_contradiction(pipeline):
    with pytest.raises(ContradictionError):
        tightened(pipeline, Interval(*BOX), Interval(np.full(3, 7.0), np.full(3, 8.0)))
