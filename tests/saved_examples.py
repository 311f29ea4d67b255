"""The objects behind `saved/`. Run this file once for a new format version, never again."""

import json
from pathlib import Path

import numpy as np
import sympy as sp

import symreach as sr
from symreach.io.npz import VERSION

NAMES = {
    1: ("set", "model", "tube", "refined", "polygons", "unfinished"),
    2: ("tube", "model", "solids"),
    3: ("bracket", "cells"),
    4: ("model", "tube"),
    5: ("system", "verified", "violated", "endless"),
    6: ("system", "verified", "violated", "endless"),
}
START = {"x": (-1, 1), "v": (-0.5, 0.5)}


def answers(thing):
    """Numbers that depend on the matrices, on the structure, and on what else was saved."""
    if isinstance(thing, sr.Model):
        return [
            *thing.error,
            len(thing.leaves),
            *answers(thing.phi),
            *answers(thing.successor(sr.box([0, 0], [0.5, 0.5])))[3:],
        ]
    if isinstance(thing, sr.Bracket):
        allowed = [thing.inputs(state).bounds() for state in ([0, 0], [0.3, 0.6], [-0.3, -0.6])]
        sets = [*answers(thing.inner), *answers(thing.outer), thing.inner.volume()]
        return [thing.gap, thing.converged + 0.0, *sets, *np.ravel(allowed).tolist()]
    if isinstance(thing, sr.Tube):
        known = np.clip(
            [*thing.bounds(), thing.bounds().upper if thing.gap is None else thing.gap], -1e9, 1e9
        )
        return [*known.ravel().tolist(), bool(thing.converged) + 0.0, *answers(thing[1])]
    return [
        thing.ng,
        thing.nb,
        thing.nc,
        *(thing.support(d) for d in np.cos(np.outer([1, 2, 3], np.arange(1, thing.dim + 1)))),
    ]


def timed_answers(thing):
    """What version 2 added."""
    if isinstance(thing, sr.Model):
        return [thing._system.horizon]
    if isinstance(thing, sr.Tube):
        return [*thing.times, *np.ravel(thing.bounds(["y", "u"])).tolist()]
    return []


def fitted_answers(thing):
    """With what version 4 added: a model knows the tube that it was compiled for."""
    if isinstance(thing, sr.Model):
        return answers(thing) + answers(thing.reach(START, 3))
    return answers(thing)


def asked_answers(thing):
    """What version 5 added: systems and verdicts."""
    if isinstance(thing, sr.System):
        return thing.simulate([0.5, 0.5], 3, seed=0).ravel().tolist()
    found = [thing.status == "verified", thing.step or 0, len(thing.message), *answers(thing.tube)]
    found += thing.counterexample.states.ravel().tolist() if thing.counterexample else []
    found += np.ravel(thing.invariant.bounds()).tolist() if thing.invariant else []
    return [*map(float, found), *asked_answers(thing.system)]


def named_answers(thing):
    """What version 6 added: angles, and requirements with their margins."""
    found = asked_answers(thing)
    for name, own in getattr(thing, "requirements", {}).items():
        found += [len(name), max(own.margin, -1e9), *asked_answers(own)]
    return found


def make():
    """Those of the newest version."""
    x, v = sp.symbols("x v")
    turning = sr.System.discretize({x: v + 5, v: -v}, 0.25, method="exact", angles=[x])
    slows = {"slows": sp.Implies(v > 0.4, sr.eventually(v < 0.35, 0.5))}
    turns = {"turns": sr.until(v < 1, x < -1, 1)}
    start = {x: (0.5, 1), v: (-0.5, 0.5)}
    verified = turning.verify(start, 4, safe=slows, goal=turns)
    violated = turning.verify(start, 4, safe=slows | {"ahead": sr.always(x > 0, 0.25)})
    loop = sr.System({x: x / 2 - sp.sign(x), v: v / 2})
    back = {"comes back": sp.Implies(x < -0.1, sr.eventually(x > 0, 2))}
    return turning, verified, violated, loop.verify({x: 0.5, v: 0}, np.inf, safe=back)


if __name__ == "__main__":
    folder, things = Path(__file__).parent / "saved", dict(zip(NAMES[VERSION], make(), strict=True))
    found = {name: named_answers(thing) for name, thing in things.items()}  # with their margins
    for name, thing in things.items():
        thing.save(folder / f"v{VERSION}-{name}.npz")
        if isinstance(thing, sr.Verdict):
            thing.certify(folder / f"certificates/v{VERSION}-{name}.npz")
    (folder / f"v{VERSION}.json").write_text(json.dumps(found))
