"""Certificates as arrays, and the checker's answer to them."""

import contextlib
import io
import itertools
import json
from functools import cache

import numpy as np
import sympy as sp

import symreach as sr
from symreach.algorithms.initial_set.roots import starting
from symreach.checker import command
from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.arithmetic.models import Model, polynomial_width
from symreach.checker.reading.archive import document_of
from symreach.checker.reading.claim import read_claim
from symreach.checker.semantics.dynamics import Dynamics
from symreach.model.documents.writing import claim_text, text_of


def run(path):
    """The checker's exit status, and all that it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        return command.main([str(path)]), said.getvalue()


def status(arrays, folder):
    np.savez(path := folder / "changed.npz", **arrays)
    return run(path)[0]


def certified(verdict, folder, **limits):
    verdict.certify(path := folder / "proof.npz", **limits)
    code, said = run(path)
    assert code == 0 and verdict.status.upper() in said
    with np.load(path) as file:
        return dict(file)


def claim(system, start, steps, verdict="verified", **conditions):
    """The entry `claim` for any question and answer, true or not."""
    return claim_text(starting(system._asked(steps, **conditions), start)[0], verdict)


def dynamics(system, start, steps=1, **conditions):
    conditions = conditions or {"safe": sp.true}
    return Dynamics(read_claim(document_of(claim(system, start, steps, **conditions))))


def edited(text, change):
    change(document := json.loads(text.tobytes()))
    return text_of(document)


@cache
def network(seed=0, activation="tanh", widths=(2, 6, 6, 1)):
    random = np.random.default_rng(seed)
    weights = [random.normal(size=(b, a)) / a**0.5 for a, b in itertools.pairwise(widths)]
    return sr.Network(weights, [random.normal(size=len(W)) / 4 for W in weights], activation)


def random_model(random, d, pieces, scale=1.0, noise=3):
    terms = random.normal(size=(polynomial_width(d) + noise, pieces))
    terms[1:] *= 10.0 ** random.integers(-4, 1, (len(terms) - 1, pieces))
    return Model(terms * scale, scale * 10.0 ** random.uniform(-20, -1, pieces), d)


def point(lo, hi=None):
    return Interval(
        np.atleast_1d(lo).astype(float), np.atleast_1d(lo if hi is None else hi).astype(float)
    )
