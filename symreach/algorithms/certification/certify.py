"""From a verdict to the entries of a certificate that the checker has accepted."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from symreach.algorithms.certification.bench import Bench
from symreach.algorithms.certification.cells import CellLayout, CellSearch
from symreach.algorithms.certification.entries import cover_of, entries_of
from symreach.algorithms.certification.layouts import LayoutOptions, Race
from symreach.algorithms.certification.multipliers import multipliers_of
from symreach.algorithms.certification.pilot import Pilot, PilotOptions
from symreach.algorithms.certification.subjects import Subject, dynamics_of
from symreach.algorithms.certification.trees import TreeOptions, TreeSearch
from symreach.algorithms.certification.witnesses import on_flat_set, refinements, witness_of
from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.initial_set.roots import roots_of
from symreach.algorithms.limits import Limits
from symreach.algorithms.progress import Progress
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.workers import WorkerPool
from symreach.checker.check import arithmetic, check, obligations, read
from symreach.checker.proving.sweep import Obligation
from symreach.checker.reading.archive import UnprovenError, UnreadableError
from symreach.checker.reading.proof import Accuracy, Cover, Proof, Witness
from symreach.checker.semantics.nodes import Node
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError, spend
from symreach.errors import ModelError, SolverError
from symreach.model.documents.writing import claim_text
from symreach.model.expressions import parts_of
from symreach.model.problem import Problem
from symreach.model.regions import Region


@dataclass(frozen=True)
class CertifyOptions:
    trees: TreeOptions = TreeOptions()
    pilot: PilotOptions = PilotOptions()
    endless_steps: int = 200  # that the pilot takes for a claim about all time
    endless_flow_steps: int = 32
    layouts: LayoutOptions = LayoutOptions()
    attempts: int = 3  # at a proof that passes the last check


def _refuse_registered(problem: Problem) -> None:
    formulas = [*problem.formulas, *problem.declared, *problem.conditions.values()]
    read = problem.behind(formulas)
    formulas += [row for symbol, row in problem.definitions.items() if symbol in read]
    formulas += [problem.initial.condition] if isinstance(problem.initial, Region) else []
    for part in (part for formula in formulas for part in parts_of(formula)):
        if part.head == "Registered":
            raise ModelError(
                f"{part} cannot be certified: {part.data[0].name} is a registered function, and "
                "the checker runs no code but its own. Write it as a formula or a table."
            )


@dataclass
class Certification:
    """The search for one certificate. `failure` is None if the verdict is "verified"."""

    problem: Problem
    roots: InitialSet
    failure: Failure | None
    limits: Limits
    options: CertifyOptions = CertifyOptions()

    def __post_init__(self) -> None:
        _refuse_registered(self.problem)
        self.claim = claim_text(self.problem, "violated" if self.failure else "verified")
        self._text, self._random = self.claim.tobytes(), np.random.default_rng(self.limits.seed)
        self._proof, self._unfinished = Proof({}, None), dict[str, Race]()

    @property
    def draft(self) -> Proof:
        """The proof as far as it has got."""
        covers = {name: cover_of(race.latest) for name, race in self._unfinished.items()}
        return Proof(self._proof.covers | covers, self._proof.witness)

    def entries(self) -> dict[str, Array]:
        """SolverError if no proof is found."""
        try:
            with (
                self.limits.enforced(),
                arithmetic(),
                self.limits.pool(is_compiled=False) as pool,
                Progress(self.limits.progress) as progress,
            ):
                return self._accepted(self._proofs(pool, progress))
        except UnreadableError as error:
            raise ModelError(f"This claim is past a limit of the checker: {error}.") from None
        except OutOfBudgetError as error:
            raise SolverError(
                f"The {error.cause} limit was reached before there was a proof that the checker "
                f"accepts. Raise {error.cause}_limit, or leave the claim more margin."
            ) from None
        except UnprovenError as error:
            raise SolverError(
                f"No proof was found that the checker accepts: {error}. Its rules are plainer than "
                "those of verify, so leave the claim more margin. If it has plenty and no rate is "
                "far faster than the step, the verdict may be wrong: please report that as a bug "
                "in symreach."
            ) from None

    def _accepted(self, proofs: Iterator[Proof]) -> dict[str, Array]:
        fault = UnprovenError()
        for self._proof in proofs:
            entries = entries_of(self.claim, self._proof)
            try:
                check(*read(entries), spend)
            except UnprovenError as error:
                fault = error
            else:
                return entries
        raise fault

    def _proofs(self, pool: WorkerPool, progress: Progress) -> Iterator[Proof]:
        witness = self._witness(self.failure) if self.failure else None
        if witness and (witness.step is not None or self.problem.steps < math.inf):
            yield from (Proof({}, own) for own in refinements(witness, self.problem.is_flow))
            return
        for _ in range(self.options.attempts):
            self._proof = Proof({}, witness)
            for name in ["never"] if witness else obligations(dynamics_of(self._text)):
                self._prove(Subject(self._text, name, witness), pool, progress)
            yield self._proof

    def _prove(self, subject: Subject, pool: WorkerPool, progress: Progress) -> None:
        """The cases of each jump within a window multiply, which counters avoid."""
        if subject.owed.timing and subject.has_jumps:
            with suppress(UnprovenError):
                name = subject.name.replace("requirement", "counted")
                return self._prove(replace(subject, name=name), pool, progress)
        if not subject.witness:
            subject = replace(subject, multipliers=multipliers_of(subject.owed))
        self._proof.covers[subject.name] = self._cover(subject, pool, progress)
        return None

    def _witness(self, failure: Failure) -> Witness:
        plain = Accuracy(6 * len(failure.start), 1, np.ones(1, int))
        witness = witness_of(self.problem, failure, plain)
        if isinstance(self.problem.initial, Region) and self.roots.error.any():
            witness = replace(witness, start=on_flat_set(dynamics_of(self._text), witness.start))
        if not self.problem.is_flow:
            return witness
        steps = min(failure.step + failure.ahead + 1, len(failure.states) - 1)
        owed = Obligation(dynamics_of(self._text), steps, None, None, None)
        pilot = Pilot(owed, failure.start[None], self._random, self.options.pilot, is_single=True)
        return replace(witness, accuracy=pilot.run(steps).accuracy)

    def _starts(self, roots: InitialSet) -> Array:
        """Of the pilot; half of them at corners."""
        if self.failure:
            return self.failure.start[None]
        count = self.options.pilot.samples
        choices = self._random.uniform(-1, 1, (roots.factors, count))
        choices[:, ::2] = np.sign(choices[:, ::2])
        return roots.states(self._random.integers(len(roots.centres), size=count), choices).T

    def _frame(self, owed: Obligation, roots: InitialSet) -> dict[Node, tuple[float, float]]:
        """A finite range for each variable that is chosen."""
        frame = {
            x: (float(own.outer.lo.min()), float(own.outer.hi.max()))
            for x, own in owed.ranges.items()
        }
        lower, upper = roots.outer.lo.min(axis=0), roots.outer.hi.max(axis=0)
        rooms = (upper - lower) / 64 + (np.abs(lower) + np.abs(upper)) / 2**30 + (lower == upper)
        for x, low, high, room in zip(owed.roots(False), lower, upper, rooms, strict=True):
            if x in frame and math.isinf(frame[x][1] - frame[x][0]):
                frame[x] = float(low - room), float(high + room)
        return frame

    def _cover(self, subject: Subject, pool: WorkerPool, progress: Progress) -> Cover:
        owed, options = subject.owed, self.options
        counters = len(owed.dynamics.system.states) - len(self.problem.states)
        roots = roots_of(self.problem, counters) if counters else self.roots
        pilot = Pilot(owed, self._starts(roots), self._random, options.pilot)
        steps = options.endless_flow_steps if self.problem.is_flow else options.endless_steps
        flown = cache(partial(pilot.run, steps if owed.steps is None else owed.steps))
        accuracy = flown().accuracy if self.problem.is_flow else pilot.accuracy
        frame = self._frame(owed, roots)

        def search_of(layout: CellLayout) -> CellSearch:
            bench = Bench(subject, accuracy, layout.lead, pool)
            trees = TreeSearch(bench, frame, self._random, options.trees)
            return CellSearch(trees, layout, lambda: flown().visited)

        race = self._unfinished[subject.name] = Race(subject, search_of, options.layouts)
        cover = cover_of(race.winner(self.limits.memory, progress))
        del self._unfinished[subject.name]
        return cover
