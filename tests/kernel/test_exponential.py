"""The responses of a linear flow, against Arb, fractions and quadrature."""

from math import factorial

import numpy as np
import pytest
from flint import arb, arb_mat, ctx
from linear_flows import MATRICES, MILD, kernel, matrix, over
from rationals import exact as exactly

from symreach.kernel import exponential
from symreach.kernel.exponential import PowerSeries, phi_functions


@pytest.mark.parametrize("name", MATRICES)
def test_responses_hold_the_exponential_of_a_larger_matrix(name, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 300)
    A, order, lengths = matrix(name), 4, np.array([0, 1e-9, 0.3, 1])
    found = phi_functions(PowerSeries.of(A, order), lengths, order)
    larger = np.eye(2 * order + 4, k=2)  # Van Loan: a chain of integrators makes the powers
    larger[:2, :2] = A
    for c, length in enumerate(lengths):
        true = (arb_mat(larger.tolist()) * arb(length)).exp()
        for k, i, j in np.ndindex(found.mid.shape[1:]):
            entry = true[i, 2 * k + j] * factorial(max(k - 1, 0))
            assert abs(entry - arb(found.mid[c, k, i, j])) <= arb(found.error[c, k, i, j])
            assert abs(entry) <= arb(found.absolute[c, k, i, j])
    assert found.error.max() < 1e-11 * max(1, np.abs(A).max()) * np.abs(found.mid).max()


def test_squaring_covers_its_own_rounding():
    first = np.random.default_rng(0).normal(size=(1, 2, 3, 3))  # taken as an exact E and Γ0
    phi = np.concatenate([first, 0 * first, np.abs(first)])
    for length in (0.25, 0.5):
        exponential.double(length, True, phi, np.empty_like(phi))
    found = exponential.PhiFunctions(*phi)
    E, integral = exactly(first[0])
    for _ in range(2):
        E, integral = E @ E, E @ integral + integral
    assert (abs(np.array([E, integral]) - exactly(found.mid)) <= found.error).all()


@pytest.mark.parametrize("name", MILD)
def test_absolute_responses_bound_the_integral_of_magnitudes(name):
    A = matrix(name)
    (times, weights), found = kernel(A, 1.0), over(A, 1.0)
    for k in range(4):
        true = np.tensordot(times**k, np.abs(weights), 1)
        assert (true <= found.absolute[1 + k] * (1 + 1e-6)).all()
        assert found.absolute[1 + k].max() < 3 * true.max()


@pytest.mark.parametrize("seed", range(12))
def test_responses_hold_and_are_as_sharp_in_any_units(seed, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 600)
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    plain = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)
    units = 10.0 ** rng.choice([-9, 0, 9], n)
    A = plain * (units[:, None] / units)
    found = over(A, 1.0, order=0)
    true = arb_mat(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]).tolist()).exp()
    for k, i, j in np.ndindex(found.mid.shape):
        assert abs(true[i, n * k + j].mid() - arb(found.mid[k, i, j])) <= arb(found.error[k, i, j])
    assert (found.error * (units / units[:, None]) < 1e-9).all()
