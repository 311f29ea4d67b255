"""The entries of a saved system or verdict, apart from the verdict's sets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.simulation.simulate import Sampler
from symreach.checker.reading.archive import document_of
from symreach.common.arrays import Array
from symreach.errors import FormatError
from symreach.model.documents.restoring import Restorer, saved_text
from symreach.model.documents.writing import text_of
from symreach.model.problem import Problem
from symreach.results.counterexample import counterexample_of
from symreach.results.margins import RequirementMargins
from symreach.results.question import Question
from symreach.results.tube import Tube
from symreach.results.verdict import Verdict
from symreach.results.verifying import numbers_by_name, of_named
from symreach.sets import HybridZonotope
from symreach.system import System

FAILURE_ARRAYS = ("start", "signals", "states", "inputs", "outputs", "disturbances")


def system_entries(system: System) -> Iterator[tuple[str, Any]]:
    yield "names", system._problem.signature.states
    yield "system", saved_text(system._problem, system._source)


def verdict_entries(verdict: Verdict) -> Iterator[tuple[str, Any]]:
    system, asked = verdict._asked.system, verdict._asked.problem
    yield "system", saved_text(system._problem, system._source, asked)
    answer: dict[str, Any] = {}
    for prefix, part in parts_of(verdict).items():
        own: dict[str, Any] = {"status": part.status, "message": part.message}
        own["step"] = None if part.step is None else int(part.step)
        if failure := part._failure:
            fields = failure._asdict()
            arrays = ((key, fields.pop(key)) for key in FAILURE_ARRAYS)
            yield from ((f"{prefix}failure/{key}", x) for key, x in arrays if x is not None)
            own["failure"] = fields | {"step": int(failure.step), "unsafe": bool(failure.unsafe)}
        answer |= {prefix: own} if prefix else own
    yield "answer", text_of(answer)
    if margins := verdict._margins:
        yield "is_verified", margins.is_verified[list(verdict._numbers)]
        if margins.known is not None:
            yield "margins", margins.known[list(verdict._numbers)]


def parts_of(verdict: Verdict) -> dict[str, Verdict]:
    """Those on its named requirements, or else itself; each by the prefix of its entries."""
    return {f"named{k}/": own for k, own in enumerate(verdict._named.values())} or {"": verdict}


def _system_of(restorer: Restorer) -> System:
    system = object.__new__(System)
    system._adopt(restorer.problem, restorer.source)
    return system


def read_system(arrays: Mapping[str, Array]) -> System:
    return _system_of(Restorer(arrays["system"]))


def read_verdict(
    arrays: Mapping[str, Array], tube: Tube, sets: Mapping[str, HybridZonotope]
) -> Verdict:
    """`sets` has any initial set and invariants, by their prefixes."""
    restorer, answer = Restorer(arrays["system"]), document_of(arrays["answer"])
    system, problem = _system_of(restorer), restorer.asked()
    question = Question(system, replace(problem, initial=problem.initial or sets.get("initial/")))
    tube._simulator = partial(_sampled, question, len(tube) - 1)
    every_one = np.full(len(problem.requirements), answer.get("status") == "verified")
    margins = RequirementMargins(
        question, arrays.get("is_verified", every_one), arrays.get("margins")
    )

    def part(prefix: str, numbers: list[int]) -> Verdict:
        own, asked = answer[prefix] if prefix else answer, question.only(numbers)
        failure = _failure(arrays, prefix, own, asked.problem)
        found = counterexample_of(asked.problem, failure) if failure else None
        said = own["status"], str(own["message"]), tube, found, own["step"]
        return Verdict(
            *said, sets.get(f"{prefix}invariant/"), asked, failure, margins, tuple(numbers)
        )

    groups = numbers_by_name(problem)
    if "status" in answer:
        return part("", list(range(len(problem.requirements))))
    parts = {name: part(f"named{k}/", own) for k, (name, own) in enumerate(groups.items())}
    return replace(of_named(question, parts), invariant=sets.get("invariant/"))


def _failure(
    arrays: Mapping[str, Array], prefix: str, answer: Any, problem: Problem
) -> Failure | None:
    if answer["status"] not in (("violated",) if "failure" in answer else ("verified", "unknown")):
        raise FormatError("its status does not fit its counterexample.")
    if not (own := answer.get("failure")):
        return None
    given: dict[str, Any] = {
        key: np.asarray(arrays[name], float)
        for key in FAILURE_ARRAYS
        if (name := f"{prefix}failure/{key}") in arrays
    }
    if "requirement" not in own:  # version 5 has one of each kind
        kinds = [requirement.kind for requirement in problem.requirements]
        given["requirement"] = kinds.index("safe" if own["unsafe"] else "goal")
    tuples = {
        "at_instant": tuple(map(tuple, own["at_instant"])),
        "clauses": tuple(own.get("clauses", ())),
    }
    return Failure(**given, **own | tuples)


def _sampled(question: Question, steps: int, *arguments: Any) -> Array:
    return Sampler(question.problem, question.roots, steps)(*arguments)
