"""The paper's route, `compile` or `compile_for` and then `reach`, beside the direct one."""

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
RTOL = 0.1  # of `compile_for`, and of the search that it is timed against
DOMAIN = [(-1, 1), (-2, 2), (-0.5, 0.5), (-2.5, 2.5)]
TARGETS = [(0.1, 0.1), (0.5, 1.0)]  # half-widths of boxes around the origin

Targets = dict[str, tuple[float, float]]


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


def fitted_tube(problem: problems.Problem, steps: int) -> sr.Tube:
    model = problem.system().compile_for(problem.initial, steps, rtol=RTOL)
    (tube := model.reach(problem.initial, steps)).bounds()
    return tube


def searched_tube(problem: problems.Problem, steps: int) -> sr.Tube:
    (tube := problem.system().reach(problem.initial, steps, rtol=RTOL)).bounds()
    return tube


def fitted_targets() -> Targets:
    """A tube that does not converge warns, and so ends the run."""
    rows, targets = [], {}
    for make in problems.FROM_THE_LITERATURE:
        problem = make()
        steps = min(problem.steps, STEPS)
        direct, _ = timed(partial(searched_tube, problem, steps), 3)
        seconds, tube = timed(partial(fitted_tube, problem, steps), 3)
        (lower, upper), last = tube.bounds(), tube[steps]
        widths = upper[-1] - lower[-1] - tube.gap[-1]
        excess = 100 * (tube.gap[-1] / np.maximum(widths, 0.01 * widths.max())).max()
        sizes = last.ng, last.nb, last.nc
        rows.append([make.__name__, steps, *sizes, excess, seconds, seconds / direct])
        targets[f"compile_for, {make.__name__}: time over system.reach's"] = seconds / direct, 20
    table(["Problem", "Steps", "ng", "nb", "nc", "Excess, %", "Seconds", "Ratio"], rows)
    return targets


def long_targets() -> Targets:
    """The domain checks and the bounds of 100 steps, and of 1,000."""
    pendulum, reactor, cart = problems.pendulum(), problems.reactor(), problems.cart_pole()
    cases = {
        "pendulum, the paper's mesh": (pendulum, [(-4, 4), (-8, 8)], paper.MESH),
        "pendulum, the default tol": (pendulum, [(-4, 4), (-8, 8)], {}),
        "reactor": (reactor, [(-0.3, 0.3), (-55, 15)], {"tol": [1e-4, 1e-2]}),
        "cart-pole": (cart, [(-1.5, 1.5), *DOMAIN[1:]], {"tol": 1e-3}),
    }
    rows, targets = [], {}
    for name, (problem, sides, options) in cases.items():
        model = problem.system().compile(dict(zip(problem.dynamics, sides, strict=True)), **options)
        short, long = (timed(partial(is_tight, model, problem, k), 3) for k in (100, 1000))
        rows.append([name, short[0], long[0], long[0] / short[0], short[1], long[1]])
        targets[f"{name}: time for 1,000 steps over that for 100"] = long[0] / short[0], 15
    table(["model.reach", "100 steps, s", "1,000 steps, s", "Ratio", "Tight", "Tight"], rows)
    return targets


def is_tight(model: sr.Model, problem: problems.Problem, steps: int) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sr.LooseResultWarning)
        model.reach(problem.initial, steps, time_limit=None).bounds(time_limit=None)
    return not caught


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
    conclude(targets | fitted_targets() | long_targets())


if __name__ == "__main__":
    main()
