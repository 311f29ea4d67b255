"""`System.compile` on each problem, and on chains of 10 and 100 pendulums."""

from __future__ import annotations

from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.measure import conclude, peak_megabytes, table, timed
from benchmarks.problems import Problem


def row(name: str, problem: Problem) -> list[Any]:
    """Over the box of simulated trajectories, to 1 % of each state's range."""
    paths = problem.simulate(*problem.draw(2000, seed=0))
    lower, upper = paths.min(axis=(0, 1)), paths.max(axis=(0, 1))
    domain = dict(zip(problem.dynamics, zip(lower, upper, strict=True), strict=True))
    tol = 0.01 * np.where(upper > lower, upper - lower, 1.0)

    def build() -> Any:
        model = problem.system().compile(domain, tol=tol)
        return model, model.psi.Ac

    seconds, (model, _) = timed(build, 3)
    psi, share = model.psi, float((model.error / tol).max())
    return [name, len(domain), len(model.leaves), psi.ng, psi.nb, psi.nc, share, seconds]


def chain(count: int) -> list[Any]:
    problem = problems.pendulum_chain(count)

    def build() -> Any:
        return problem.system().compile(dict.fromkeys(problem.dynamics, (-2, 2)), tol=0.01).psi.Ab

    seconds, binaries = timed(build, 3)
    return [count, binaries.shape[1], seconds, peak_megabytes(build)]


def main() -> None:
    rows = table(
        ["Problem", "States", "Leaves", "ng", "nb", "nc", "Error / tol", "Seconds"],
        (row(make.__name__, make()) for make in problems.FROM_THE_LITERATURE),
    )
    short, long = table(["Pendulums", "nb", "Seconds", "MB"], map(chain, (10, 100)))
    conclude(
        {
            "proven error over the tolerance, at worst": (max(r[6] for r in rows), 1),
            "time for 100 pendulums, over that for 10": (long[2] / short[2], 15),
            "memory for 100 pendulums, over that for 10": (long[3] / short[3], 15),
        }
    )


if __name__ == "__main__":
    main()
