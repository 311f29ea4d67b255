"""Runs tasks in threads, in other processes, or on the user's executor. No task is ever lost."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, TypeVar

from symreach.common.budget import Deadline, OutOfBudgetError, enforced, memory_limit
from symreach.errors import ModelError, SymreachError
from symreach.sets.arguments import whole_number

Task = TypeVar("Task")
Result = TypeVar("Result")
Work = Callable[[Task, Deadline], Result]  # a function that other processes can import
POLL = 0.1  # seconds; some platforms deliver Ctrl-C only between waits
SCHEDULER_WAIT = 2  # seconds for a Dask scheduler to say whether it has workers
IDLE = 60  # seconds for which processes wait for the next search
# Each process has a core; with threads of their own as well, two are slower than one.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _processes(count: int) -> Executor:
    """Unlike the standard pool, loky's does not run the user's script again in each process."""
    from loky import get_reusable_executor

    return get_reusable_executor(
        count, timeout=IDLE, initializer=_leave_ctrl_c_to_the_parent, env=ONE_THREAD
    )


def _threads(count: int, cleanup: ExitStack) -> Executor:
    """With threads of its own as well, BLAS would take all that these gain."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    cleanup.enter_context(threadpool_limits(1, user_api="blas"))
    executor = ThreadPoolExecutor(count)
    cleanup.callback(executor.shutdown, wait=False)
    return executor


def _locally(work: Work[Task, Result], task: Task, deadline: Deadline, memory: float) -> Result:
    with enforced(deadline, memory):
        return work(task, deadline)


def _remotely(work: Work[Task, Result], task: Task, seconds: float, memory: float) -> Result:
    return _locally(work, task, Deadline(seconds), memory)  # clocks differ between machines


def _is_deserted(executor: Any) -> bool:
    """Whether it is Dask's and has nobody to work for it. Its tasks would then wait for ever."""
    client: Any = getattr(executor, "_client", None)
    if not hasattr(client, "nthreads"):
        return False
    try:
        return client.status != "running" or not client.nthreads(callback_timeout=SCHEDULER_WAIT)
    except Exception:  # its scheduler is gone
        return True


class WorkerPool:
    """A context in which `run` can be called.

    Its `workers` are threads for work that `is_compiled`, since that runs without Python's lock.
    """

    def __init__(
        self, workers: int | None, executor: Any, deadline: Deadline, is_compiled: bool = True
    ) -> None:
        if executor is not None and workers is not None:
            raise ModelError("Give either workers or executor, not both.")
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        if workers == -1:
            workers = os.cpu_count()
        self._workers = 1 if workers is None else whole_number(workers, "workers", 1)
        self._executor: Executor | None = executor
        self.deadline, self._futures = deadline.later(0), list[Future[Any] | None]()
        self._broken = self._deserted = False
        self._has_threads, self._cleanup = is_compiled and self._workers > 1, ExitStack()

    def __enter__(self) -> WorkerPool:
        return self

    def __exit__(self, *_: object) -> None:
        self.deadline.expire()
        for future in filter(None, self._futures):
            future.cancel()
        self._cleanup.close()

    def run(self, work: Work[Task, Result], tasks: list[Task]) -> Iterator[Result | None]:
        """In order; None for a task that the deadline cut short."""
        alone = self._workers > 1 and len(tasks) == 1
        if self._has_threads and not alone:
            self._executor = self._executor or _threads(self._workers, self._cleanup)
        elif self._workers > 1 and not alone:
            self._executor, self._broken = _processes(self._workers), False
        self._futures = [None if alone else self._submit(work, task) for task in tasks]
        for task, future in zip(tasks, self._futures, strict=True):
            try:
                yield self._result(work, task, future)
            except OutOfBudgetError as error:
                if error.cause == "memory":
                    raise
                yield None

    def _submit(self, work: Work[Task, Result], task: Task) -> Future[Result] | None:
        if self._executor is None or self._broken:
            return None
        try:
            if self._has_threads:
                return self._executor.submit(_locally, work, task, self.deadline, memory_limit())
            return self._executor.submit(
                _remotely, work, task, self.deadline.remaining, memory_limit()
            )
        except Exception:  # broken or shut down, which each kind says in its own way
            self._broken = True
            return None

    def _result(
        self, work: Work[Task, Result], task: Task, future: Future[Result] | None
    ) -> Result | None:
        while future and not future.done() and not self.deadline.passed:
            # Later tasks are still offered, since a cluster may start workers on demand.
            wait([future], timeout=0 if self._deserted else POLL)
            self._deserted = not future.done() and _is_deserted(self._executor)
            if self._deserted:
                future.cancel()
        if future and future.done():
            try:
                return future.result()
            except SymreachError:
                raise
            except (Exception, CancelledError):
                pass  # its worker died; a fault of ours shows again below
        with enforced(self.deadline):
            return None if self.deadline.passed else work(task, self.deadline)
