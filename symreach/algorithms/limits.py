"""What the user allows a call."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from symreach.algorithms.workers import WorkerPool
from symreach.common.budget import Deadline, enforced

TIME_LIMIT = 60.0
CERTIFY_TIME_LIMIT = 600.0  # its rules are plainer, so it needs more regions than `verify`
MEMORY_LIMIT = 2**30
SECONDS_FOR_PIECES = 60.0  # of a set, where there is no time limit
# Seconds past the time limit. A call has 3 to end in.
GRACE = 1.0  # for a first sweep, and for concluding from what was found
LAST_GRACE = 2.0  # for proving what the trajectories that were found attain


@dataclass(frozen=True)
class Limits:
    deadline: Deadline
    memory: float = MEMORY_LIMIT  # bytes
    workers: int | None = None
    executor: Any = None
    progress: bool | None = None
    seed: int = 0

    def enforced(self, grace: float = 0.0) -> AbstractContextManager[None]:
        return enforced(self.deadline.later(grace), self.memory)

    @property
    def last_deadline(self) -> Deadline:
        return self.deadline.later(LAST_GRACE)

    def pool(self, is_compiled: bool = True) -> WorkerPool:
        return WorkerPool(self.workers, self.executor, self.deadline, is_compiled)
