"""How far the bands of a model can move its paths from real trajectories. It proves nothing.

To first order, an error e in a leaf moves a later state by λ e, where λ is the slope of that state
along the leaf. One reverse pass gives the slopes of all leaves at all earlier steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.tolerance import SHAPE
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.fitting.reference import Reference
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.tightened import StepRanges
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Stage
from symreach.dynamics.compiled.step import CompiledStep
from symreach.dynamics.compiled.tightening import by_stage

FAR_EDGE = 2 / 3  # of a band's thickness: the mean distance from a parabola to its chord
RANDOM_TRAJECTORIES = 96
ENTRIES = 3_000_000  # of the slopes: probes, times leaves, times zones
PROBES = 200, 1500  # the fewest and the most
PERIODS = 24  # into which the steps are grouped, at most
PARTS = 4  # of each period's range of a mesh; 2 by 2 for two arguments
SPREAD = 0.25  # of a range, added at each end for the paths that have drifted
NEAR = 1e-6  # of a mesh: the same for a range of no width
LARGEST = 1e30  # slope
RESOLUTION = 1e-7  # of a state's size: about what a MILP solver can tell apart
STILL = 1e-50  # a state with a smaller tolerance is always zero, and has no scale


@dataclass(frozen=True, eq=False)
class Probes:
    """States that are watched: each of one real trajectory, at one step."""

    paths: Array  # (steps + 1, augmented state, trajectories)
    choices: Array  # (steps, signals, trajectories), each in [-1, 1]
    trajectories: Array
    steps: Array
    states: Array
    room: Array  # how far each may drift

    @staticmethod
    def of(reference: Reference, system: CompiledSystem) -> Probes:
        """Half are the extremes that were found. One that lies farther in may drift farther, but
        only a few times as far, so that the sets keep their shape."""
        search, n = reference.search, len(system.signature.states)
        posed, attained = search.problem, search.goal.attained
        random = np.random.default_rng(search.limits.seed)
        zones = PARTS * min(posed.steps, PERIODS) * (system.loop.size - system.loop.inputs)
        half = int(np.clip(ENTRIES // max(zones, 1), *PROBES)) // 2
        watched = (reference.allowed[:, :n] > STILL) & (posed.depths[:, :n] > 0)
        entries = np.argwhere(np.stack([watched, watched], axis=1))
        extremes = random.permutation(entries)[:half]
        others = entries[random.integers(len(entries), size=half if len(entries) else 0)]
        known, own = np.unique(attained.witnesses[tuple(extremes.T)], return_inverse=True)
        drawn = random.uniform(-1, 1, (posed.choices, RANDOM_TRAJECTORIES))
        drawn[:, ::2] = np.sign(drawn[:, ::2])
        roots = random.integers(len(posed.initial.centres), size=RANDOM_TRAJECTORIES)
        choices = np.hstack([attained.choices[:, known], drawn])
        paths = simulate(posed, np.r_[attained.roots[known], roots], choices).paths
        trajectories = np.r_[own, random.integers(choices.shape[1], size=len(others))]
        steps, _, states = np.vstack([extremes, others]).T
        values, at = paths[steps, states, trajectories], (steps, states)
        inside = np.minimum(attained.greatest[at] - values, values - attained.least[at])
        sizes = reference.bounds.magnitude.max(axis=0)
        allowed = np.maximum(reference.allowed[at], RESOLUTION * sizes[states])
        room = np.clip(allowed / 2 + inside, allowed / 2, SHAPE * allowed)
        signals = _signal_choices(reference, system, choices, random)
        return Probes(paths, signals, trajectories, steps, states, room)


def _signal_choices(
    reference: Reference, system: CompiledSystem, choices: Array, random: np.random.Generator
) -> Array:
    """Those of the search. A signal that only the model has, such as a flow's mean, is drawn."""
    posed, names = reference.search.problem, system.signature.signals
    found = random.choice([-1.0, 1.0], (posed.steps, len(names), choices.shape[1]))
    for place, signal in enumerate(posed.varying.tolist()):
        if (name := posed.dynamics.name_of(signal)) in names:
            own = choices[posed.shared + place :: len(posed.varying)]
            found[:, names.index(name)] = own[: posed.steps]
    return found


class Zones(NamedTuple):
    """Boxes of one mesh's arguments: some parts of the range that each period of steps meets."""

    stage: Stage
    lower: Array  # (periods, parts, arguments)
    upper: Array
    gains: Array  # (leaves, periods, parts, probes): the drift for a unit of thickness there


@dataclass(frozen=True, eq=False)
class Drift:
    """Of each probe, as a share of its room."""

    probes: Probes
    zones: list[Zones]
    leaves: list[str]
    by_leaf: Array  # (leaves, probes), with the bands as they are
    by_rows: Array  # what no mesh changes: rounding, and the error of a flow's formula

    @property
    def total(self) -> Array:
        return np.asarray(self.by_leaf.sum(axis=0) + self.by_rows)

    @property
    def worst(self) -> float:
        return float(self.total.max(initial=0.0))

    @staticmethod
    def of(system: CompiledSystem, step: CompiledStep, ranges: StepRanges, probes: Probes) -> Drift:
        pipeline, n, count = system.loop, probes.paths.shape[1], len(probes.steps)
        firsts = np.unique(np.linspace(0, ranges.steps, PERIODS, endpoint=False).astype(int))
        stages = zip(pipeline.stages, by_stage(pipeline, Interval(*ranges.arguments)), strict=True)
        zones = {
            node: _zones(stage, own, firsts, count)
            for node, (stage, own) in enumerate(stages)
            if stage.thickness.any() and count
        }
        by_leaf = {node: np.zeros((own.stage.width, count)) for node, own in zones.items()}
        adjoints, by_rows = np.zeros((n + 1, count)), np.zeros(count)
        adjoints[probes.states, np.arange(count)] = 1 / probes.room
        bands = np.zeros((step.inputs - pipeline.inputs, probes.paths.shape[2]))
        for k in reversed(range(probes.steps.max(initial=0))):
            live, box = np.flatnonzero(probes.steps > k), Interval(*ranges.inputs[:, k, n:, None])
            signals, columns = box.mid + box.radius * probes.choices[k], probes.trajectories[live]
            trace = step.simulate(k, np.vstack([probes.paths[k], signals, bands]))
            by_rows[live] += 2 * pipeline.outputs.errors @ np.abs(adjoints[:n, live])
            slopes = step.gradient(trace, adjoints[:, live], columns).clip(-LARGEST, LARGEST)
            adjoints[:n, live] = slopes[:n]
            moves = np.abs(np.vstack([slopes, np.zeros(len(live))])[step.band_inputs])
            moves *= 2 * FAR_EDGE
            period = int(np.searchsorted(firsts, k, "right")) - 1
            for node, own in zones.items():
                mesh, seen = step.meshes[node], trace.details[node]
                move = moves[step.leaves_of(mesh)]
                by_leaf[node][:, live] += move
                part = _part(own, period, seen.points)[columns]
                thickness = 2 * mesh.cells.radii[seen.cells[columns]].T
                own.gains[:, period, part, live] += ratio(move, thickness)
        leaves = [text for own in zones.values() for text in own.stage.expressions]
        each = np.vstack([np.zeros((0, count)), *by_leaf.values()])
        return Drift(probes, list(zones.values()), leaves, each, by_rows)


def _zones(stage: Stage, ranges: Interval, firsts: Array, probes: int) -> Zones:
    """From the ranges of each step, and the first step of each period."""
    ends = stage.vertices.min(axis=(0, 1)), stage.vertices.max(axis=(0, 1))
    low, high = np.minimum.reduceat(ranges.lo, firsts), np.maximum.reduceat(ranges.hi, firsts)
    low, high = np.clip(low, *ends), np.clip(high, *ends)
    spread = SPREAD * (high - low) + NEAR * (ends[1] - ends[0])
    dim = low.shape[1]
    along = round(PARTS ** (1 / dim))
    places = np.indices((along,) * dim).reshape(dim, -1).T
    length = (high - low + 2 * spread)[:, None] / along
    lower = (low - spread)[:, None] + places * length
    return Zones(stage, lower, lower + length, np.zeros((stage.width, len(firsts), PARTS, probes)))


def _part(zones: Zones, period: int, points: Array) -> Array:
    """The last part that begins at or before each point."""
    has_begun = (points[:, None] >= zones.lower[period]).all(axis=2)
    return np.asarray((has_begun * np.arange(PARTS)).max(axis=1))
