"""States on the circle, against simulations that wrap them at every step."""

import math

import numpy as np
import pytest
import sympy as sp
from certificates import certified

import symreach as sr

h, v, u, w, y, z = sp.symbols("h v u w y z")


def wrap(angle):
    return np.angle(np.exp(1j * angle))


def heading(wanted, method="euler"):
    error = sp.atan2(sp.sin(h - wanted), sp.cos(h - wanted))
    return sr.System.discretize(
        {h: v, v: u - v}, 0.1, method=method, control={u: -2 * error}, angles=[h]
    )


@pytest.mark.parametrize("method", ["euler", "exact"])
def test_a_loop_about_pi_is_as_tight_as_one_about_zero(method):
    rates, margins = [], []
    for wanted in (0, sp.pi):
        system, start = heading(wanted, method), {h: (wanted - 0.3, wanted + 0.3), v: 0}
        rates.append(np.array(system.reach(start, 12).bounds(v)))
        margins.append(system.verify(start, 12, safe=sp.cos(h - wanted) > 0.9).margin)
    assert rates[0] == pytest.approx(rates[1], abs=1e-6)
    assert margins[0] == pytest.approx(margins[1], abs=1e-6) and margins[0] > 0.05


def test_a_set_across_pi_lies_at_both_ends_and_not_between():
    tube = heading(sp.pi).reach({h: (2.9, 3.4), v: 0}, 3)
    assert tube[0].contains([[3, 0], [-3, 0]]).all() and [0, 0] not in tube[0]
    assert np.ravel(tube.bounds(h))[[0, 4]] == pytest.approx([-math.pi, math.pi])


@pytest.mark.parametrize("seed", range(4))
def test_a_tube_holds_the_paths_of_a_model_that_reads_its_angle_anyhow(seed):
    random = np.random.default_rng(seed)
    a, b, c, low = random.uniform(0.3, 1, 4).tolist()
    rows = {h: h + a + 0.1 * sp.sin(2 * h) - b * h / 8 * (seed % 2), z: z / 2 + c * y}
    system = sr.System(rows, outputs={y: h / 2}, angles=h)
    tube = system.reach({h: (2 + low, 2.4 + low), z: 0}, 5)
    angle, other = wrap(random.uniform(2 + low, 2.4 + low, 100)), np.zeros(100)
    paths = system.simulate(np.c_[angle, other], 5)
    for step, (lower, upper) in enumerate(zip(*tube.bounds(), strict=True)):
        points = np.c_[angle, other]
        assert paths[step] == pytest.approx(points)
        assert ((lower - 1e-9 <= points) & (points <= upper + 1e-9)).all()
        assert tube[step].contains(points[:10]).all()
        turn = a + 0.1 * np.sin(2 * angle) - b * angle / 8 * (seed % 2)
        angle, other = wrap(angle + turn), other / 2 + c * angle / 2


@pytest.mark.parametrize("steps", [20, math.inf])
def test_conditions_read_the_wrapped_angle(steps, tmp_path):
    system, start = heading(sp.pi), {h: (2.9, 3.4), v: 0}
    proven, broken = (system.verify(start, steps, safe=own) for own in (abs(h) > 2.5, h > 2.5))
    assert (proven.status, broken.status) == ("verified", "violated")
    assert -math.pi < broken.counterexample.states[broken.step, 0] < -2.5
    for own in [broken, proven][: 2 - math.isinf(steps)]:
        certified(own, tmp_path)


def test_a_traced_wrap_is_seen_through():
    turned = sr.trace(lambda h, w: (h + 0.1 * w + np.pi) % (2 * np.pi) - np.pi, h, w)
    system = sr.System({h: turned}, disturbances={w: (0.9, 1.1)}, angles=[h])
    last = np.array(system.reach({h: (3, 3.1)}, 20).bounds())[:, -1, 0]
    assert last == pytest.approx(np.array([4.8, 5.3]) - math.tau)


def test_a_compiled_model_and_a_saved_system_wrap_too(tmp_path):
    system, wanted = sr.System({h: h + 1}, angles=[h]), np.array([3.5, 3.6]) - math.tau
    system.save(tmp_path / "system.npz")
    for own in (system.compile({h: (-sp.pi, sp.pi)}), sr.load(tmp_path / "system.npz")):
        assert np.array(own.reach({h: (2.5, 2.6)}, 1).bounds())[:, 1, 0] == pytest.approx(wanted)


def test_a_compiled_flow_wraps_an_angle_that_is_updated():
    system = sr.System.discretize({z: -z}, 1, method="exact", updates={h: h + 2}, angles=[h])
    tube = system.compile({z: (-1, 1), h: (-sp.pi, sp.pi)}).reach({z: 0, h: 2}, 1)
    assert np.array(tube.bounds(h))[:, 1, 0] == pytest.approx(4 - math.tau, abs=1e-3)


def test_a_basin_about_pi_has_both_ends():
    system = sr.System({h: h + 0.3 * sp.sin(h)}, angles=[h])
    found = system.basin(abs(h) > 3, {h: (-sp.pi, sp.pi)})
    assert found.inner.contains([[-2], [2], [0.5]]).all() and [0] not in found.inner


def test_an_estimate_follows_an_angle_past_pi():
    system = sr.System({h: h + 0.2}, outputs={y: h + w}, disturbances={w: (-0.05, 0.05)}, angles=h)
    truth = wrap(2.7 + 0.2 * np.arange(6))
    lower, upper = np.array(system.estimate({h: (2, 3)}, {y: truth}).bounds())[..., 0]
    assert ((lower <= truth) & (truth <= upper)).all() and (upper - lower)[3:].max() < 0.11


@pytest.mark.parametrize(
    ("make", "shown"),
    [
        (lambda: sr.System.discretize({h: -h}, 1, method="exact", angles=h), "jumps at π"),
        (lambda: sr.System({h: h}, angles=[v]), "v"),
        (lambda: sr.System({h: h}, angles=h).invariant({h: (0, 7)}), "π"),
    ],
)
def test_what_an_angle_cannot_do_is_refused(make, shown):
    with pytest.raises(sr.ModelError, match=shown):
        make()
