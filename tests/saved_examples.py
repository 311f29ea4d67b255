"""The objects behind `saved/`. Run this file once for a new format version, never again."""

import json
import warnings
from pathlib import Path

import numpy as np
import sympy as sp

import symreach as sr
from symreach.io.npz import VERSION

NAMES = ("set", "model", "tube", "refined", "polygons", "unfinished")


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


def make():
    x, y, u, w = sp.symbols("x y u w")
    system = sr.System(
        {x: x + y / 4, y: sp.sin(x) / 4 + u}, control={u: sr.saturate(-x, -0.5, 0.5)}
    )
    model, start = system.compile({x: (-2, 2), y: (-2, 2)}, cells=3), {x: (0, 1), y: (0, 1)}
    tube = model.reach(start, 2)
    mixed = (tube[1].reduce() | tube[2].convex_hull() | tube[1].enclosure(1)) + sr.box(
        [0, 0], [0.1, 0.1]
    )
    logistic = sr.System({x: w * x * (1 - x), y: x}, disturbances={w: (2.7, 2.9)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unfinished = sr.System({x: 3.9 * x - 3.9 * x**2}).reach({x: (0.1, 0.2)}, 16, time_limit=0)
    mixed |= model.theta.project([0, 2])
    sets = (mixed & sr.box([0, -1], [1, 1])).intersect_halfspaces([[1, 1]], [1]), model, tube
    return (
        *sets,
        system.reach(start, 2, rtol=0.1),
        logistic.reach({x: (0.1, 0.2), y: 0}, 12, rtol=0.02),
        unfinished,
    )


if __name__ == "__main__":
    folder, things = Path(__file__).parent / "saved", dict(zip(NAMES, make(), strict=True))
    for name, thing in things.items():
        thing.save(folder / f"v{VERSION}-{name}.npz")
    (folder / f"v{VERSION}.json").write_text(
        json.dumps({name: answers(thing) for name, thing in things.items()})
    )
