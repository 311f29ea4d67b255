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
from symreach.results.areas import areas
from symreach.results.counterexample import counterexample_of
from symreach.results.tube import Tube
from symreach.results.verdict import Question, Verdict
from symreach.sets import HybridZonotope
from symreach.system import System

FAILURE_ARRAYS = ("start", "signals", "states", "inputs", "outputs", "disturbances")


def system_entries(system: System) -> Iterator[tuple[str, Any]]:
    yield "names", system._problem.signature.states
    yield "system", saved_text(system._problem, system._source)


def verdict_entries(verdict: Verdict) -> Iterator[tuple[str, Any]]:
    system, asked = verdict._asked.system, verdict._asked.problem
    yield "system", saved_text(system._problem, system._source, asked)
    answer: dict[str, Any] = {"status": verdict.status, "message": verdict.message}
    answer["step"] = None if verdict.step is None else int(verdict.step)
    if failure := verdict._failure:
        own = failure._asdict()
        arrays = ((key, own.pop(key)) for key in FAILURE_ARRAYS)
        yield from ((f"failure/{key}", array) for key, array in arrays if array is not None)
        answer["failure"] = own | {"step": int(failure.step), "unsafe": bool(failure.unsafe)}
    yield "answer", text_of(answer)


def _system_of(restorer: Restorer) -> System:
    system = object.__new__(System)
    system._adopt(restorer.problem, restorer.source)
    return system


def read_system(arrays: Mapping[str, Array]) -> System:
    return _system_of(Restorer(arrays["system"]))


def read_verdict(
    arrays: Mapping[str, Array],
    tube: Tube,
    initial: HybridZonotope | None,
    invariant: HybridZonotope | None,
) -> Verdict:
    restorer, answer = Restorer(arrays["system"]), document_of(arrays["answer"])
    system, problem = _system_of(restorer), restorer.asked()
    problem = replace(problem, initial=problem.initial or initial)
    failure, found, status = None, None, answer["status"]
    if status not in (("violated",) if "failure" in answer else ("verified", "unknown")):
        raise FormatError("its status does not fit its counterexample.")
    if own := answer.get("failure"):
        given: dict[str, Any] = {
            key: np.asarray(arrays[name], float)
            for key in FAILURE_ARRAYS
            if (name := f"failure/{key}") in arrays
        }
        failure = Failure(**given, **own | {"at_instant": tuple(map(tuple, own["at_instant"]))})
        found = counterexample_of(problem, failure)
    question = Question(system, problem)
    tube._simulator = partial(_sampled, question, len(tube) - 1)
    message, step = str(answer["message"]), answer["step"]
    return Verdict(status, message, tube, found, step, areas(problem), invariant, question, failure)


def _sampled(question: Question, steps: int, *arguments: Any) -> Array:
    return Sampler(question.problem, question.roots, steps)(*arguments)
