"""Queries on sets that are known by their matrices alone: each solver, beside ZonoOpt."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

import numpy as np

import symreach as sr
from benchmarks import by_hand
from benchmarks.measure import apart, conclude, rounded, table, timed
from benchmarks.rivals import gurobi_supports, in_zonoopt, zonoopt_settings

LIMIT = 10.0  # seconds for one call
SOLVERS = ("auto", "certified", "highs", "scip")
ANGLES = np.array([0.3, 1.9, 3.5, 5.1])
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def _dense(random: np.random.Generator, ng: int, nb: int, nc: int) -> sr.HybridZonotope:
    Ac, Ab = 0.3 * random.normal(size=(nc, ng)), random.normal(size=(nc, nb))
    b = Ac @ random.uniform(-1, 1, ng) + Ab @ random.choice([-1, 1], nb)
    Gc, Gb = 0.2 * random.normal(size=(2, ng)), random.normal(size=(2, nb))
    return sr.HybridZonotope(Gc, Gb, [0, 0], Ac, Ab, b)


def _obstacles(random: np.random.Generator, count: int) -> sr.HybridZonotope:
    centres = random.uniform(-10, 10, (count, 2))
    first, *rest = (sr.polytope(vertices=c + random.normal(size=(4, 2))) for c in centres)
    return first.union(*rest)


def _switched(steps: int) -> sr.HybridZonotope:
    """The two-equilibria system of Bird et al., with its graph as a union of two."""
    halves = [
        np.vstack([np.eye(2), [[0.75, -0.25 * side], [0.25 * side, 0.75]]])
        @ sr.box([min(0, 4 * side), -4], [max(0, 4 * side), 4])
        + [0, 0, 0.25 * side, -0.25]
        for side in (-1, 1)
    ]
    states = sr.box([-1.6, 2.2], [-1.0, 2.8])
    for _ in range(steps):
        states = (halves[0] | halves[1]).intersect(states, np.eye(2, 4)).project([2, 3])
    return states


@cache
def examples() -> dict[str, sr.HybridZonotope]:
    random, paper = np.random.default_rng(0), by_hand.reachable_sets(5)
    return {
        "the paper's R_2": paper[2],
        "the paper's R_5": paper[5],
        "a switched system, step 15": _switched(15),
        "100 polygons": _obstacles(random, 100),
        "two unions of 30, intersected": _obstacles(random, 30) & _obstacles(random, 30),
        "random and dense": _dense(random, 20, 12, 5),
    }


@cache
def probes(name: str) -> list[sr.HybridZonotope]:
    """The set within four small boxes, some of which miss it."""
    given = examples()[name]
    lower, upper = given.bounds()
    corners = lower + (upper - lower) * np.random.default_rng(1).uniform(0.1, 0.9, (4, 2))
    return [given & sr.box(corner, corner + 0.02 * (upper - lower)) for corner in corners]


def ours(name: str, query: str, solver: str) -> tuple[float, Any]:
    given, options = examples()[name], {"time_limit": LIMIT, "solver": solver}
    cut = probes(name)
    work = {
        "support": lambda: [given.support(d, **options) for d in DIRECTIONS],
        "emptiness": lambda: [part.is_empty(**options) for part in cut],
        "pieces": lambda: len(given.pieces(time_limit=None)),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        return timed(work[query], 3)


def theirs(given: sr.HybridZonotope, cut: list[sr.HybridZonotope], query: str) -> tuple[float, Any]:
    whole, parts, settings = in_zonoopt(given), list(map(in_zonoopt, cut)), zonoopt_settings(LIMIT)
    work = {
        "support": lambda: [whole.support(d, settings) for d in DIRECTIONS],
        "emptiness": lambda: [part.is_empty(settings) for part in parts],
        "pieces": lambda: len(whole.get_leaves(settings=zonoopt_settings(4 * LIMIT))),
    }
    try:
        return timed(work[query], 3)
    except RuntimeError:
        return np.inf, None


def judged(name: str, query: str, found: Any) -> str:
    """Against Gurobi, which does not count pieces."""
    if found is None or np.isnan(found).any():
        return "none"
    if query == "support":
        right = gurobi_supports(examples()[name], DIRECTIONS)
        return f"off by {np.abs(np.subtract(found, right)).max():.0e}"
    if query == "emptiness":
        right = [gurobi_supports(part, np.zeros((1, 2))) == [-np.inf] for part in probes(name)]
        return f"{np.not_equal(found, right).sum()} of 4 wrong"
    return f"{found} pieces"


def row(name: str, query: str) -> list[Any]:
    runs = [ours(name, query, solver) for solver in SOLVERS[: 1 if query == "pieces" else None]]
    seconds, found = apart(theirs, examples()[name], probes(name), query, seconds=6 * LIMIT) or (
        np.inf,
        None,
    )
    times = [*(run[0] for run in runs), *[""] * (len(SOLVERS) - len(runs))]
    return [name, query, *times, seconds, *(judged(name, query, x) for x in (runs[0][1], found))]


def main() -> None:
    table(["Set", "ng", "nb", "nc"], ((n, Z.ng, Z.nb, Z.nc) for n, Z in examples().items()))
    rows = table(
        ["Set", "Query", *SOLVERS, "ZonoOpt", "Our answer", "ZonoOpt's"],
        (row(name, query) for query in ("support", "emptiness", "pieces") for name in examples()),
    )
    times = np.array([r[2:6] for r in rows if r[1] != "pieces"])
    means = np.exp(np.log(times).mean(axis=0))
    print("\nGeometric means:", *(f"{s} {rounded(t)}" for s, t in zip(SOLVERS, means, strict=True)))
    targets = {
        f"{query}: our time over ZonoOpt's, at worst": (
            max(r[2] / r[6] for r in rows if r[1] == query),
            1,
        )
        for query in ("support", "emptiness", "pieces")
    }
    conclude(targets | {"the default solver over the fastest": (means[0] / means.min(), 1.25)})


if __name__ == "__main__":
    main()
