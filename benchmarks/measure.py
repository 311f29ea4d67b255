"""Timing, memory, tables and targets, for all the benchmarks."""

from __future__ import annotations

import math
import multiprocessing
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from typing import Any

from sympy.core.cache import clear_cache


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


def apart(function: Callable[..., Any], *args: Any, seconds: float | None = None) -> Any:
    """In a fresh process, which is stopped after `seconds`; then the result is None."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, args).get(seconds)
        except multiprocessing.TimeoutError:
            return None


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
