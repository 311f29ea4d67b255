"""Problems in numbers, for tests of the parts below `System`."""

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.tree import SplitTree
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.dynamics.request import Request
from symreach.model.programs import step_program
from symreach.program.schedule import Schedule


def posed(system, start, steps, **request):
    roots = starting(system._problem, start)[1]
    return ReachProblem.of(system._problem, roots, steps, Request(**request))


def step_schedule(system):
    return Schedule(step_program(system._problem)[0])


def split(regions, parts, jumps=None):
    jumps = np.full((3, len(regions)), -1.0) if jumps is None else jumps
    return SplitTree(0).proposed(regions, parts, jumps).children_of(regions)[0]
