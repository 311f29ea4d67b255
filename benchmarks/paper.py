"""The paper's example: 12 steps and their 48 bounds, beside MILP solvers on its own encoding."""

from __future__ import annotations

import resource
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import symreach as sr
from benchmarks import by_hand, problems
from benchmarks.measure import apart, conclude, table, timed
from benchmarks.rivals import gurobi_supports, highs_supports, in_zonoopt, zonoopt_settings

STEPS = 12
MESH: dict[str, Any] = {"cells": 20, "error": "uniform"}
LIMIT = 10.0  # seconds for one bound
AXES = np.vstack([np.eye(2), -np.eye(2)])
DIAGONALS = np.array([[2, 1], [2, -1], [-2, 1], [-2, -1]])  # v spans about twice what x does
EXPORTED = 4, 8, 12  # the steps whose sets go to a MILP solver
HIGHS_LIMIT = 300.0  # seconds for one bound
SOLVER_GAP = 1e-4  # Gurobi's default


def model() -> sr.Model:
    problem = problems.pendulum()
    system = sr.System(problem.dynamics, control=problem.control, inputs={problems.u: (-20, 20)})
    domain = dict(zip(problem.dynamics, [(-4, 4), (-8, 8)], strict=True))
    return system.compile(domain, **MESH)


def tube_of(steps: int) -> sr.Tube:
    return model().reach(problems.pendulum().initial, steps)


def supports(steps: int) -> np.ndarray:
    lower, upper = tube_of(steps).bounds()
    return np.hstack([upper, -lower])[1:]


def drawn() -> int:
    tube, figure = tube_of(STEPS), Figure()
    count = sum(len(states.pieces()) for states in tube[1:])
    tube.plot(ax=figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    return count


def first_call() -> float:
    """Seconds, in a process that has only done its imports."""
    return timed(lambda: supports(STEPS))[0]


def peak_of_process() -> float:
    """In megabytes, libraries included, after the bounds and the picture."""
    supports(STEPS)
    drawn()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def saved_megabytes() -> float:
    """Of the tube that `System.reach` makes."""
    problem = problems.pendulum()
    tube = sr.System(problem.dynamics, control=problem.control).reach(problem.initial, STEPS)
    with tempfile.TemporaryDirectory() as folder:
        tube.save(path := Path(folder, "pendulum.npz"))
        return path.stat().st_size / 1e6


def one_step(solver: str, states: sr.HybridZonotope) -> list[tuple[float, float]]:
    """The time and value of each bound."""
    if solver == "ZonoOpt":
        support = partial(in_zonoopt(states).support, settings=zonoopt_settings(LIMIT))
    else:
        support = partial(states.support, time_limit=LIMIT, solver=solver)
    warnings.simplefilter("ignore", sr.LooseResultWarning)
    return [timed(partial(support, d)) for d in AXES]


def distance(found: Any, expected: np.ndarray) -> float:
    return float(np.abs(found / expected - 1).max())


def under_limit(solver: str, sets: list[sr.HybridZonotope], expected: np.ndarray) -> list[Any]:
    """Step by step, until a bound runs out of time."""
    total, done, off = 0.0, 0, 0.0
    for states, right in zip(sets, expected, strict=True):
        answer = apart(one_step, solver, states, seconds=6 * LIMIT)
        if answer is None or max(answer)[0] >= LIMIT:
            break
        seconds, values = np.transpose(answer)
        total, done, off = total + seconds.sum(), done + 1, max(off, distance(values, right))
    return [f"{solver}, {LIMIT:g} s a bound", done, total, 100 * off]


def exported(encoding: str) -> list[sr.HybridZonotope]:
    """From `compile_for` with its default tolerance, as bare matrices."""
    problem = problems.pendulum()
    fitted = problem.system().compile_for(problem.initial, STEPS, encoding=encoding)
    sets = [fitted.reach(problem.initial, STEPS)[k] for k in EXPORTED]
    return [sr.HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b) for Z in sets]


def widths(solve: Any, sets: list[sr.HybridZonotope], directions: np.ndarray) -> np.ndarray:
    """Of each set, along each pair of opposite directions."""
    values = np.array([solve(states, directions) for states in sets])
    opposite = [np.flatnonzero((directions == -d).all(axis=1))[0] for d in directions]
    return values + values[:, opposite]


def exported_targets(papers: list[sr.HybridZonotope]) -> dict[str, tuple[float, float]]:
    """The diagonals are there because each exported set is cut to its box."""
    gurobi = partial(gurobi_supports, threads=1)
    jobs = {
        "Gurobi, axes": (gurobi, AXES),
        "Gurobi, diagonals": (gurobi, DIAGONALS),
        "HiGHS, axes": (partial(highs_supports, seconds=HIGHS_LIMIT), AXES),
    }
    candidates = {name: exported(name) for name in ("incremental", "sos", "logarithmic")}
    rows, targets = [], {}
    for job, (solve, directions) in jobs.items():
        slow, reference = timed(partial(widths, solve, papers, directions))
        rows.append([job, "the paper's", slow, "", ""])
        for name, sets in candidates.items():
            fast, found = timed(partial(widths, solve, sets, directions), 3)
            rows.append([job, name, fast, slow / fast, wider := (found / reference).max()])
            if solve is gurobi and name == "incremental":
                targets[f"exported sets, {job}: time over the paper's"] = fast / slow, 1 / 20
                targets[f"exported sets, {job}: width over the paper's"] = wider, 1 + SOLVER_GAP
    table(["Solver", "Sets", "Seconds", "Times faster", "Greatest width, relatively"], rows)
    sizes = ([name, Z[-1].ng, Z[-1].nb, Z[-1].nc] for name, Z in candidates.items())
    table(["Exported R_12", "ng", "nb", "nc"], sizes)
    return targets


def main() -> None:
    memory, first = apart(peak_of_process), apart(first_call)
    sets = by_hand.reachable_sets(STEPS)[1:]
    ours, found = timed(lambda: supports(STEPS), 5)
    gurobi, expected = timed(lambda: np.array([gurobi_supports(R, AXES) for R in sets]))
    drawing, pieces = timed(drawn, 3)
    long, _ = timed(lambda: supports(10 * STEPS), 3)
    last = tube_of(STEPS)[STEPS]
    reductions = {
        "compiled": (last, *timed(lambda: tube_of(STEPS)[STEPS].reduce())),
        "by hand": (sets[-1], *timed(sets[-1].reduce)),
    }
    table(
        ["Method", "Steps finished", "Seconds for those", "Off Gurobi, %"],
        [
            [
                "symreach, with compiling: best of five",
                STEPS,
                ours,
                100 * distance(found, expected),
            ],
            ["The same: first call of a process", STEPS, first, ""],
            ["Gurobi", STEPS, gurobi, ""],
        ]
        + [under_limit(name, sets, expected) for name in ("auto", "highs", "scip", "ZonoOpt")],
    )
    print(f"\n{pieces} pieces found and drawn in {drawing:.2f} s; 120 steps in {long:.2f} s.")
    table(
        ["R_12", "ng, nb, nc", "After reduce", "Seconds"],
        (
            [name, *(f"{Z.ng}, {Z.nb}, {Z.nc}" for Z in (before, after)), seconds]
            for name, (before, seconds, after) in reductions.items()
        ),
    )
    targets = {
        "our bounds off Gurobi's, relatively, at worst": (distance(found, expected), 0.01),
        "time for the bounds, over Gurobi's": (ours / gurobi, 1 / 50),
        "time to find and draw every piece, over Gurobi's": (drawing / gurobi, 1 / 10),
        "time for 120 steps, over that for 12": (long / ours, 20),
        "peak memory in MB": (memory, 500),
        "the searched tube as a file, in MB": (saved_megabytes(), 1),
    }
    for name, (_, seconds, after) in reductions.items():
        sizes = np.divide([after.ng, after.nb, after.nc], [250, 100, 145])
        targets[f"reduce, {name}: time over Gurobi's"] = seconds / gurobi, 1
        targets[f"reduce, {name}: size over 250, 100, 145"] = sizes.max(), 1
    conclude(targets | exported_targets([sets[k - 1] for k in EXPORTED]))


if __name__ == "__main__":
    main()
