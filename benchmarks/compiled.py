"""The paper's route, `compile` and then `reach` or `backward`, beside the direct ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import symreach as sr
from benchmarks import paper, problems
from benchmarks.measure import conclude, table, timed

STEPS = 20
DOMAIN = [(-1, 1), (-2, 2), (-0.5, 0.5), (-2.5, 2.5)]
TARGETS = [(0.1, 0.1), (0.5, 1.0)]  # half-widths of boxes around the origin


def direct_bounds() -> sr.Bounds:
    problem = problems.cart_pole()
    return problem.system().reach(problem.initial, STEPS).bounds()


def compiled_bounds(model: sr.Model) -> sr.Bounds:
    return model.reach(problems.cart_pole().initial, STEPS).bounds()


def bounded_and_drawn(make: Callable[[], sr.Tube]) -> sr.Tube:
    tube, figure = make(), Figure()
    tube.bounds()
    tube.plot(ax=figure.add_subplot())
    FigureCanvasAgg(figure).draw()
    return tube


def backward_tube(sides: tuple[float, float]) -> sr.Tube:
    return paper.model().backward(sr.box(np.negative(sides), sides), paper.STEPS)


def main() -> None:
    warnings.simplefilter("error", sr.LooseResultWarning)  # a loose answer does not count
    problem, targets, rows = problems.cart_pole(), {}, []
    direct, (lower, upper) = timed(direct_bounds, 3)
    for tol in (0.01, 0.001):
        model = problem.system().compile(dict(zip(problem.dynamics, DOMAIN, strict=True)), tol=tol)
        seconds, found = timed(partial(compiled_bounds, model), 3)
        wider = ((found.upper - found.lower) / (upper - lower))[-1].max()
        rows.append([f"model.reach, tol={tol}", seconds, wider])
        targets[f"cart-pole, tol={tol}: time over system.reach's"] = seconds / direct, 20
    table(["Cart-pole", "Seconds", "Last width, relatively"], [["system.reach", direct, 1], *rows])

    forward, tube = timed(partial(bounded_and_drawn, partial(paper.tube_of, paper.STEPS)), 3)
    rows = [["forward", forward, len(tube[-1].pieces())]]
    for sides in TARGETS:
        seconds, tube = timed(partial(bounded_and_drawn, partial(backward_tube, sides)), 3)
        rows.append([f"backward from ±{sides}", seconds, len(tube[-1].pieces())])
        targets[f"pendulum, backward from ±{sides}: time over forward"] = seconds / forward, 20
    table(["Pendulum", "Seconds", "Pieces of the last set"], rows)
    conclude(targets)


if __name__ == "__main__":
    main()
