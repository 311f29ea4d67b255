"""Which kind of step each method of a `Problem` gets."""

from __future__ import annotations

from collections.abc import Callable

from symreach.dynamics.flow.building import flow_dynamics
from symreach.dynamics.map import map_dynamics
from symreach.dynamics.request import Dynamics, Request
from symreach.model.problem import Problem

KINDS: dict[str, Callable[[Problem, Request], Dynamics]] = {
    "map": map_dynamics,
    "euler": map_dynamics,
    "rk4": map_dynamics,
    "exact": flow_dynamics,
}


def dynamics_of(problem: Problem, request: Request) -> Dynamics:
    return KINDS[problem.method](problem, request)
