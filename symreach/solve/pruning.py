"""Finds the binaries that take one value in every solution."""

from __future__ import annotations

from itertools import chain

import numpy as np
from scipy import sparse

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.duality import LinearSystem
from symreach.solve.tree import CertifiedSearch, Subproblem

LEAST_GROUPS = 6  # with fewer one-hot groups, the walk over all solutions is short enough
LOOK_AHEAD = 6  # links past a group: far enough for the rows that tie it to the groups before it
IDLE = 1e-11  # a variable held below this is left out of a relaxation
# A walk is given up after so many splits without a solution; on a chain, which has had its turn,
# after fewer.
PATIENCE, CHAIN_PATIENCE = 2000, 100


def used(tree: CertifiedSearch, deadline: Deadline) -> Subproblem | None:
    """The root with such binaries decided, or fewer if time runs out. None if there is no solution.

    Every variable must have 0 as its lower limit.
    """
    root, patience = _probe(tree, deadline), PATIENCE
    if root and len(tree.problem.one_hot_groups) >= LEAST_GROUPS:
        probed, patience = root, CHAIN_PATIENCE
        for last in _ends(tree.problem, probed):
            root = _along_the_chain(tree, probed, last, deadline)
            if root is None or (root.upper < probed.upper)[tree.binary].any():
                break
    found = root and _values_taken(tree, root, deadline, patience)
    return found and Subproblem(*np.where(tree.binary, found, tree.root))


def _probe(tree: CertifiedSearch, deadline: Deadline) -> Subproblem | None:
    """Try each value of each binary alone."""
    root = tree.narrow(tree.root)
    for variable in np.flatnonzero(tree.binary).tolist():
        for value in (1.0, 0.0):
            if root is None or deadline.passed or root.lower[variable] == root.upper[variable]:
                break
            trial = Subproblem(root.lower.copy(), root.upper.copy())
            trial.lower[variable] = trial.upper[variable] = value
            if not tree.feasible(trial):
                trial.lower[variable] = trial.upper[variable] = 1 - value
                root = tree.narrow(trial)
    return root


def _values_taken(
    tree: CertifiedSearch, root: Subproblem, deadline: Deadline, patience: int
) -> Subproblem | None:
    """Walk over the solutions, past every branch that has no new value to offer."""
    lower, upper, found = np.ones_like(root.lower), np.zeros_like(root.upper), False

    def new(branches: list[Subproblem]) -> list[Subproblem]:
        beyond = (tree.binary & ((b.lower < lower) | (b.upper > upper)) for b in branches)
        return [b for b, more in zip(branches, beyond, strict=True) if more.any() or not found]

    pending = tree.feasible(root)
    for branch in chain(tree.walk(pending, deadline, new, patience), pending):
        lower, upper = np.minimum(lower, branch.lower), np.maximum(upper, branch.upper)
        found = True
    return Subproblem(lower, upper) if found else None


def _ends(problem: LinearSystem, probed: Subproblem) -> list[Array]:
    """Two groups far apart; first the likelier to be the last step, far from what probing cut."""
    groups = problem.one_hot_groups
    ends, cut = [groups[0]], np.array([1 - probed.upper[group].mean() for group in groups])
    for _ in range(2):
        distance = _distances(problem, ends[-1])[1]
        away = np.nan_to_num([distance[group].min() for group in groups], posinf=0.0)
        ends.append(groups[int(away.argmax())])
    return ends[1:] if (away - away.mean()) @ cut > 0 else ends[:0:-1]


def _along_the_chain(
    tree: CertifiedSearch, root: Subproblem, last: Array, deadline: Deadline
) -> Subproblem | None:
    """For sets made step by step, whose solutions are too many to record.

    Each group in turn loses the members at its two ends that the groups before it rule out.
    Every loss tightens the relaxation for the groups after it.
    """
    problem, groups = tree.problem, tree.problem.one_hot_groups
    row_distance, distance = _distances(problem, last)
    earlier = np.zeros(len(root.upper), dtype=bool)
    for group in sorted(groups, key=lambda g: -distance[g].min()):
        earlier[group] = True
        rows = np.flatnonzero(row_distance >= distance[group].min() - LOOK_AHEAD)
        upper, group = root.upper.copy(), group[root.upper[group] > 0]
        if len(group) < 2:
            continue
        part, place = _part(problem, rows, root, earlier)
        for members in (group, group[::-1]):
            start = Subproblem(part.root.lower, part.root.upper.copy())
            start.upper[place[group]] = upper[group]
            upper[members[_farthest(part, start, place[members], deadline) + 1 :]] = 0.0
        narrowed = tree.narrow(Subproblem(root.lower, upper))
        if narrowed is None or deadline.passed:
            return narrowed
        root = narrowed
    return root


def _farthest(tree: CertifiedSearch, start: Subproblem, members: Array, deadline: Deadline) -> int:
    """The last of a group's members that may be 1; -1 if none can."""

    def last(branch: Subproblem) -> int:
        return int(np.flatnonzero(branch.upper[members]).max(initial=-1))

    def beyond_the_best(branches: list[Subproblem]) -> list[Subproblem]:
        kept = []
        for branch in branches:
            if last(branch) > best and branch.upper[members[: best + 1]].any():
                branch.upper[members[: best + 1]] = 0.0
                kept += tree.feasible(branch)
            elif last(branch) > best:
                kept.append(branch)
        return sorted(kept, key=last)

    best, pending = -1, tree.feasible(start)
    for branch in chain(tree.walk(pending, deadline, beyond_the_best, PATIENCE), pending):
        best = max(best, last(branch))
    return best


def _distances(problem: LinearSystem, start: Array) -> tuple[Array, Array]:
    """Of each row and each variable from `start`, where a row is next to the variables in it."""
    from scipy.sparse.csgraph import dijkstra

    count, links = len(problem.row_lower), abs(problem.matrix)
    graph = sparse.bmat([[None, links], [links.T, None]], format="csr")
    steps = dijkstra(graph, indices=start + count, unweighted=True, min_only=True)
    return steps[:count], steps[count:]


def _part(
    problem: LinearSystem, rows: Array, known: Subproblem, whole: Array
) -> tuple[CertifiedSearch, Array]:
    """A relaxation: only these rows, and only these binaries whole. Also each variable's place."""
    matrix = problem.matrix[rows]
    idle = known.upper < IDLE  # these go, and each row is widened by what they could add to it
    kept = ~idle & (whole | (np.bincount(matrix.indices, minlength=len(whole)) > 0))
    spare = 2 * abs(matrix) @ (known.upper * idle)
    low, high = problem.row_lower[rows] - spare, problem.row_upper[rows] + spare
    matrix = matrix[:, kept]
    live = (np.diff(matrix.indptr) > 0) | (low > 0) | (high < 0)
    lower, upper = np.where(whole, known, (problem.lower, problem.upper))[:, kept]
    part = LinearSystem(matrix[live], low[live], high[live], lower, upper, whole[kept])
    return CertifiedSearch(part), np.cumsum(kept) - 1
