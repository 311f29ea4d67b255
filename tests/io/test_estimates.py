"""An estimate is a tube like any other, also when the sets after a conflict are empty."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import symreach as sr

x, z, p, y, other, v = sp.symbols("x z p y other v")
FAULT = "no state fits the measurement of y at step"


def estimate(readings):
    """Exactly, x is k p and z is 1 at step k."""
    system = sr.System(
        {x: x + p, z: z},
        outputs={y: x + v, other: z},
        disturbances={v: (-0.5, 0.5)},
        parameters={p: (0, 2)},
    )
    return system.estimate({x: 0, z: (0, 2)}, {y: readings, other: [1] * len(readings)})


@pytest.fixture(scope="module")
def faulty():
    return estimate([0, 1, 2, 9, 4])


@pytest.mark.parametrize("pieces", [None, 1])
def test_a_saved_estimate_keeps_its_conflict_and_parameters(faulty, pieces, tmp_path):
    (faulty.enclosure(pieces) if pieces else faulty).save(tmp_path / "estimate.npz")
    loaded = sr.load(tmp_path / "estimate.npz")
    assert loaded.conflict == 3
    assert f"{FAULT} 3" in repr(loaded)
    assert [part.is_empty() for part in loaded] == [False] * 3 + [True] * 2
    assert [2.4, 1] in loaded[2]
    assert [2.6, 1] not in loaded[2]
    table = loaded.to_frame()
    assert table.equals(faulty.to_frame())
    assert np.allclose(table.p_lower, [0, 0.5, 0.75, np.inf, np.inf])
    assert np.allclose(table.p_upper, [2, 1.5, 1.25, -np.inf, -np.inf])


@pytest.mark.parametrize(("readings", "conflict"), [([0, 1], None), ([9, 1], 0)])
def test_no_conflict_and_one_at_the_start_stay_apart_in_a_file(readings, conflict, tmp_path):
    estimate(readings).save(tmp_path / "estimate.npz")
    assert sr.load(tmp_path / "estimate.npz").conflict == conflict


@pytest.mark.parametrize(("readings", "step"), [([0, 1, 2, 9, 4], 3), ([9, 1], 0)])
def test_each_picture_marks_the_conflict(readings, step):
    tube = estimate(readings)
    for ax in (tube.plot(), tube.plot([x]), tube.plot_bounds([x, y, p])):
        assert [text.get_text() for text in ax.texts] == [f"{FAULT} {step}"]
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        plt.close(ax.figure)
