"""A linearised sub-step holds the solutions of ẏ = J y + F, against SciPy's matrix exponential."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

from symreach.kernel import linearised
from symreach.kernel.linearised import LASTING, LinearisedSubstep
from symreach.kernel.substep import HI, LO, REMAINDER, PieceModels

CONSTANT, COLUMNS, LENGTH = 3, 5, 0.5
TIMES = LENGTH * np.unique(np.r_[np.geomspace(1e-7, 1, 150), np.linspace(0, 1, 150)])
MATRICES = {
    "slow": [[0, 3], [-3, 0.5]],
    "aligned": [[-3e4, 3e4], [0, -1]],
    "slanted": [[-2e4, 2e4], [2e4, -2e4 - 1]],
    "badly scaled": [[-1e3, 1e9], [-1e-6, -2]],
    "ringing": [[-40, 90], [-90, -40]],
    "zero": [[0, 0], [0, 0]],
}


def models(forms, remainder):
    reach = np.abs(forms[:, 1:]).sum(axis=1) + remainder
    ends = np.array([forms[:, 0] - reach, forms[:, 0] + reach, remainder])
    return PieceModels(np.pad(forms, ((0, 0), (0, 8 - forms.shape[1]))), ends)


def responses(J, forms, remainder):
    own, forcing = LinearisedSubstep.of(len(J), 8), models(forms, remainder)
    own.J[:], own.forcing.forms[:], own.forcing.ends[:] = J, *forcing
    assert linearised.put_responses(LENGTH, (CONSTANT, COLUMNS), own)
    return own


def integrals(J):
    """Of exp(J t) between each two of the times."""
    augmented = np.block([[J, np.eye(2)], [np.zeros((2, 4))]])
    return np.diff([expm(augmented * t)[:2, 2:] for t in TIMES], axis=0)


@pytest.mark.parametrize("name", MATRICES)
def test_the_worst_signals_stay_within_the_moves_and_the_end(name):
    J, random = np.array(MATRICES[name], dtype=float), np.random.default_rng(0)
    forms, remainder = random.normal(size=(2, COLUMNS)), random.uniform(0, 0.3, 2)
    own, parts = responses(J, forms, remainder), integrals(J)
    start = random.normal(size=(2, CONSTANT))
    linearised.put_end(models(start, np.zeros(2)), CONSTANT, own)
    held = np.cumsum(parts, axis=0) @ forms[:, :CONSTANT]
    varying = parts @ np.hstack([forms[:, CONSTANT:], np.diag(remainder)])
    reach = np.abs(held[..., 1:]).sum(axis=2) + np.abs(varying).sum(axis=2).cumsum(axis=0)
    lowest, highest = (held[..., 0] - reach).min(axis=0), (held[..., 0] + reach).max(axis=0)
    assert (own.moves[LO] <= lowest).all() and (highest <= own.moves[HI]).all()
    assert (np.ptp(own.moves, axis=0) < 8 * (highest - lowest)).all()
    end = own.image
    for direction in np.vstack([np.eye(2), random.normal(size=(20, 2)) / reach[-1]]):
        missed = direction @ (start + held[-1] - end.forms[:, :CONSTANT])
        spare = np.abs(direction @ end.forms[:, CONSTANT : CONSTANT + 2]).sum()
        spare += np.abs(direction) @ end.ends[REMAINDER]
        assert np.abs(missed).sum() + np.abs(direction @ varying).sum() <= spare * (1 + 1e-7)
    centre = start[:, 0] + held[-1, :, 0]
    reach = np.abs((start + held[-1])[:, 1:]).sum(axis=1) + np.abs(varying).sum(axis=(0, 2))
    assert (end.ends[LO] <= centre - reach).all() and (centre + reach <= end.ends[HI]).all()


def test_an_error_along_a_slanted_fast_mode_does_not_reach_the_slow_one():
    forms = np.zeros((2, COLUMNS))
    forms[:, CONSTANT] = 1e4, -1e4
    own = responses(np.array([[-1e4, 1e4], [1e4, -1e4]]), forms, np.zeros(2))
    linearised.put_end(models(np.zeros((2, CONSTANT)), np.zeros(2)), CONSTANT, own)
    assert np.abs(own.image.forms[0]).sum() >= 0.5
    assert np.abs(own.image.forms.sum(axis=0)).sum() + own.errors[LASTING].sum() < 1e-4


def test_the_forcing_is_the_rate_less_its_linear_part():
    random, own = np.random.default_rng(1), LinearisedSubstep.of(2, 8)
    A, forms = random.normal(size=(2, 2)), random.normal(size=(6, COLUMNS))
    own.terms.forms[:], own.terms.ends[:] = models(forms, np.zeros(6))
    own.J[:] = [[2, np.nan], [1e300, -3]]
    linearised.put_forcing(np.array([[A], [0 * A]]), COLUMNS, own)
    assert own.J.tolist() == [[2, 0], [0, -3]]
    true = A @ forms[:2] + forms[2:4] - own.J @ forms[4:]
    assert own.forcing.forms[:, :COLUMNS] == pytest.approx(true, abs=1e-14)


def test_a_moved_state_covers_the_rounding_of_its_centre():
    own, form = LinearisedSubstep.of(1, 4), np.array([1.0, 0.5, 0, 0])
    lo, hi, remainder = linearised.add_move(
        np.array([[0], [3e-17]]), 0, (0.5, 1.5, 0), form, 2, own
    )
    y = [Fraction(x) for x in own.terms.forms[2]]
    assert y[0] - y[2] <= 0 and y[0] + y[2] >= 3e-17 and form[2] == y[2]
    assert 0 < abs(Fraction(form[0]) - 1 - y[0]) <= remainder and lo <= 0.5 and hi > 1.5
