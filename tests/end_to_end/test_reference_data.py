"""Other projects' files, which are not part of this repository. Skipped where they are absent."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from oracles import milp_support

import symreach as sr

SHARED = Path(__file__).parents[3] / "shared"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (SHARED / "zonoopt").is_dir(), reason="no reference data beside the checkout"
    ),
]


def numbers(name):
    return np.loadtxt(SHARED / "zonoopt" / f"{name}.txt", ndmin=2)


def constrained(prefix):
    G, c, A, b = (numbers(prefix + name) for name in "GcAb")
    return sr.HybridZonotope(G, [], c, A, [], b)


def test_zonoopts_known_answers():
    assert constrained("support/").support(numbers("support/d")) == pytest.approx(
        7.02843838575531, abs=1e-6
    )
    assert not constrained("is_empty/f_").is_empty()
    assert constrained("is_empty/i_").is_empty()
    assert constrained("point_contain/").contains(numbers("point_contain/x_c").ravel())
    assert not constrained("point_contain/").contains(numbers("point_contain/x_n").ravel())


@pytest.mark.parametrize(
    "name", ["rand_hybzono", "support/zono_0", *(f"remove_redundancy/Z_test{k}" for k in (5, 6, 7))]
)
def test_zonoopts_files_load_and_keep_their_supports_through_reduce(name):
    given = sr.load(SHARED / "zonoopt" / f"{name}.json")
    smaller = given.reduce()
    assert smaller.ng + smaller.nb <= given.ng + given.nb and smaller.nc <= given.nc
    for d in np.random.default_rng(0).normal(size=(6, given.dim)):
        assert given.support(d) == pytest.approx(milp_support(given, d), abs=1e-5)
        assert smaller.support(d) == pytest.approx(given.support(d), abs=1e-5)


def test_matlabs_onnx_export_evaluates_as_the_reference_does():
    from onnx.reference import ReferenceEvaluator

    path = SHARED / "networks" / "acc_controller_3_20.onnx"
    network, reference = sr.Network.load(path), ReferenceEvaluator(str(path))
    for point in (
        np.random.default_rng(0).uniform(0, [30, 2, 30, 100, 5], (20, 5)).astype(np.float32)
    ):
        (expected,) = reference.run(None, {"input": point.reshape(1, 1, 1, 5)})
        assert network.evaluate(point) == pytest.approx(expected.ravel(), abs=1e-4)


x1, x2, x3, x4, x5, x6, u = sp.symbols("x1:7 u")
OVERT = {
    "single_pendulum_small": (
        {x1: x2, x2: 2 * sp.sin(x1) + 8 * u},
        [(1, 1.2), (0, 0.2)],
        25,
        x1 > -0.2617,
    ),
    "tora_smallest": (
        {x1: x2, x2: 0.1 * sp.sin(x3) - x1, x3: x4, x4: u},
        [(0.6, 0.7), (-0.7, -0.6), (-0.4, -0.3), (0.5, 0.6)],
        15,
        abs(x1) <= 2,
    ),
    "acc": (
        {
            x1: x2,
            x2: x3,
            x3: -2 * x3 - 4 - 1e-4 * x2**2,
            x4: x5,
            x5: x6,
            x6: -2 * x6 + 2 * u - 1e-4 * x5**2,
        },
        [(90, 110), (32, 32.2), (0, 0), (10, 11), (30, 30.2), (0, 0)],
        55,
        x1 - x4 - 1.4 * x5 > 10,
    ),
}


@pytest.mark.parametrize("name", OVERT)
def test_overts_properties_get_the_verdict_that_simulation_suggests(name):
    rates, start, steps, safe = OVERT[name]
    network = sr.Network.load(SHARED / "networks" / f"{name}_controller.nnet")
    system = sr.System.discretize(rates, 0.1, control={u: network(*rates)[0]})
    paths = system.simulate(
        np.random.default_rng(0).uniform(*np.transpose(start), (2000, len(start))), steps
    )
    always = sp.lambdify(list(rates), safe)(*paths.T).all()
    verdict = system.verify(dict(zip(rates, start, strict=True)), steps, safe=safe)
    assert verdict.status == ("verified" if always else "violated")
