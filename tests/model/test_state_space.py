"""A StateSpace becomes the System that its own library simulates."""

import math
from types import SimpleNamespace

import control
import numpy as np
import pytest
import sympy as sp
from scipy import signal

import symreach as sr

p, q, u, w, y, z, t = sp.symbols("p q u w y z t")
MATRICES = [[0, 1], [-2, -0.5]], [[0, 0.3], [1, 0]], [[1, 0.5]], [[0, 2]]
SMALL = {"memory_limit": 2**22}
FREE = {"inputs": {u: (-1, 1)}, "disturbances": {w: (-1, 1)}}


@pytest.mark.parametrize(
    ("plant", "dt"),
    [
        (control.ss(*MATRICES), 0.1),
        (signal.StateSpace(*MATRICES), sp.Rational(1, 10)),
        (control.ss(*MATRICES, 0.1), None),
        (signal.StateSpace(*MATRICES, dt=0.1), 0.1),
        (control.ss(*MATRICES, True), 0.1),
        (signal.dlti(*MATRICES), 0.1),
    ],
)
def test_states_outputs_and_time_match_the_plants_own_response(plant, dt):
    drive = np.random.default_rng(0).uniform(-1, 1, (2, 6))
    oracle = control.ss(*MATRICES, 0.1) if plant.dt else control.ss(*MATRICES).sample(0.1)
    truth = control.forced_response(oracle, 0.1 * np.arange(6), drive, [1, -1], squeeze=False)
    system = sr.System.from_state_space(
        plant, [p, q], [u, w], y, dt=dt, time=t, updates={z: y + t}, **FREE
    )
    path = system.simulate([1, -1, 0], 6, inputs={u: drive[0]}, disturbances={w: drive[1]})
    assert path[:-1, :2] == pytest.approx(truth.states.T)
    assert path[1:, 2] == pytest.approx(truth.outputs[0] + truth.time)


def test_a_loop_closed_on_the_output_is_reached_verified_and_compiled():
    lag = control.ss(-1, [[1, 1]], 2, 0)
    system = sr.System.from_state_space(
        lag, p, [u, w], y, dt=math.log(2), control={u: -y / 4}, disturbances={w: (0, 1)}
    )  # p⁺ = p / 4 + w / 2
    start = {p: (0, 4)}
    assert system.reach(start, 1, **SMALL).bounds([y]).upper[:, 0] == pytest.approx([8, 3])
    assert system.verify(start, 1, goal=y < 3.1, **SMALL).status == "verified"
    assert system.verify(start, 1, goal=y < 2.9, **SMALL).status == "violated"
    assert system.compile(start).successor(start).bounds().upper == pytest.approx([1.5])


def test_a_stiff_plant_takes_a_matrix_symbol_and_formulas():
    X = sp.MatrixSymbol("X", 2, 1)
    plant = signal.StateSpace([[-500, 0], [0, 0]], [[500], [1]], [[1, 0]], 0)
    system = sr.System.from_state_space(plant, X, sr.saturate(-X[1], -1, 1), dt=1)
    assert system.simulate([5, 3], 1)[1] == pytest.approx([-1, 2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": None}, "continuous. Give dt="),
        ({"dt": -1}, "positive"),
        ({"dt": z}, "finite real number"),
        ({"plant": control.ss(*MATRICES, 0.2)}, "discrete with dt=0.2"),
        ({"plant": control.ss(*MATRICES, None)}, "continuous or discrete"),
        ({"plant": control.tf(1, [1, 1])}, "not a TransferFunction"),
        ({"plant": signal.lti(1, [1, 1])}, "to_ss"),
        ({"plant": SimpleNamespace(A=[[1, 2]], B=1, C=1, D=0, dt=1)}, "do not fit"),
        ({"plant": signal.StateSpace([[np.nan, 0], [0, 0]], *MATRICES[1:])}, "A holds NaN"),
        ({"plant": signal.StateSpace(1e5 * np.eye(2), *MATRICES[1:])}, "Sample it faster"),
        ({"x": p}, "each state of the plant: 2, not 1"),
        ({"x": [p, p]}, "declared twice"),
        ({"u": [u, z]}, "z in the update of p is not declared"),
        ({"updates": {p: 0}}, "declared twice"),
        ({"outputs": {y: 0}}, "declared twice"),
        ({"u": [u, z], "control": {z: -y}}, "in a circle"),
    ],
)
def test_what_does_not_fit_the_plant_is_named(change, message):
    given = {"plant": control.ss(*MATRICES), "x": [p, q], "u": [u, w], "y": y, "dt": 0.1}
    with pytest.raises(sr.ModelError, match=message):
        sr.System.from_state_space(**given | FREE | change)
