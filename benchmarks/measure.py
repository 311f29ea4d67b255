"""Timing, memory, tables and targets, for all the benchmarks."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import Any

from sympy.core.cache import clear_cache

MOST_BYTES = 6 << 30  # a branch-and-bound search can otherwise take all the machine has


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of several runs, and the last result. SymPy's cache starts empty in each."""
    best = math.inf
    for _ in range(repeats):
        clear_cache()
        began = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - began)
        if best > 3:
            break
    return best, result


def peak_megabytes(work: Callable[[], Any]) -> float:
    """Of what Python and NumPy allocate during the call."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _answer(pipe: Any, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    with contextlib.suppress(MemoryError):
        pipe.send(function(*args))


def apart(function: Callable[..., Any], *args: Any, seconds: float | None = None) -> Any:
    """In a fresh process. None if that takes more than `seconds`, or runs out of memory."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, args))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def rounded(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def table(heading: list[str], rows: Iterable[Iterable[Any]]) -> list[list[Any]]:
    """Print as Markdown, each row as it comes."""
    print("\n| " + " | ".join(heading) + " |\n" + "|---" * len(heading) + "|")
    kept = []
    for row in rows:
        kept.append(list(row))
        print("| " + " | ".join(map(rounded, kept[-1])) + " |", flush=True)
    return kept


def conclude(targets: dict[str, tuple[float, float]]) -> None:
    """Each target is a measured value and the most that it may be. A miss fails the run."""
    rows = table(
        ["Target", "Measured", "At most", "Met"],
        (
            (name, float(value), most, "yes" if value <= most else "no")
            for name, (value, most) in targets.items()
        ),
    )
    sys.exit(any(row[-1] == "no" for row in rows))
