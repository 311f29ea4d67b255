"""The objects behind `saved/`. Run this file once for a new format version, never again."""

import json
from pathlib import Path

import numpy as np
import sympy as sp

import symreach as sr
from symreach.io.npz import VERSION
from symreach.sets.unions import PolytopeUnion

NAMES = {
    1: ("set", "model", "tube", "refined", "polygons", "unfinished"),
    2: ("tube", "model", "solids"),
}


def answers(thing):
    """Numbers that depend on the matrices, on the structure, and on what else was saved."""
    if isinstance(thing, sr.Model):
        return [
            *thing.error,
            len(thing.leaves),
            *answers(thing.phi),
            *answers(thing.successor(sr.box([0, 0], [0.5, 0.5])))[3:],
        ]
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
        return [thing._horizon]
    if isinstance(thing, sr.Tube):
        return [*thing.times, *np.ravel(thing.bounds(["y", "u"])).tolist()]
    return []


def make():
    """Those of the newest version."""
    x, v, y, u, t = sp.symbols("x v y u t")
    dynamics, law = {x: x + v / 4, v: sp.sin(x) / 4 + u}, {u: t - x}
    system = sr.System(dynamics, control=law, outputs={y: x * v}, time=t, dt=0.1)
    model = sr.System(dynamics, control=law, time=t, dt=0.1).compile(
        {x: (-2, 2), v: (-2, 2), t: (0, 0.5)}, cells=2
    )
    corners = np.vstack([np.zeros(3), np.eye(3)])
    solids = PolytopeUnion(np.vstack([corners, corners + 2]), np.array([4, 4]), np.zeros(3))
    tube = system.reach({x: (0, 1), v: (0, 1)}, 2, rtol=0.1)
    return tube, model, sr.HybridZonotope._of(solids, ("x", "y", "z"))


if __name__ == "__main__":
    folder, things = Path(__file__).parent / "saved", dict(zip(NAMES[VERSION], make(), strict=True))
    for name, thing in things.items():
        thing.save(folder / f"v{VERSION}-{name}.npz")
    (folder / f"v{VERSION}.json").write_text(
        json.dumps({name: answers(thing) + timed_answers(thing) for name, thing in things.items()})
    )
