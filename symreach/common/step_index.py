"""Reads the index of a Series or DataFrame that has a row for each step."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.errors import ModelError

TIME_UNITS = np.array([1, 1 / 1000, 60, 3600, 86400])  # in seconds: those that dt may be in
JITTER = 0.25  # of the time between two rows: how far a timestamp may be off its place


def _values(labels: Any) -> Array | None:
    """Numbers or times, also from dates and from text as a CSV file leaves it; or None."""
    if hasattr(labels, "to_timestamp"):  # periods, which are counted
        return np.asarray(labels.asi8)
    if labels.nlevels > 1:
        return None
    labels = labels.infer_objects()
    index = np.asarray(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)
    if index.dtype.kind in "iufmM":
        return index
    for kind in (int, float, "datetime64[us]"):
        # NumPy warns as it takes a time zone to UTC, which keeps the spacing.
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            return index.astype(str).astype(kind)
    return None


def in_step_order(table: Any, what: str, dt: float) -> Any:
    """Sorted by its index of steps or of times. `dt` is NaN if the system has none."""
    if not hasattr(table, "iloc") or len(table) < 2:
        return table
    if (index := _values(table.index)) is None:
        warnings.warn(
            f"The index of {what} holds no steps or times, so its rows are read by position.",
            stacklevel=3,
        )
        return table
    if is_time := index.dtype.kind in "mM":
        index = (index - index.min()) / np.timedelta64(1, "s")
    order, has_dt = np.argsort(index, kind="stable"), not math.isnan(dt)
    rises = np.diff(index[order]).astype(float)
    usual = [1.0] * bool(index.dtype.kind != "f" or (rises == 1).all()) + [dt] * has_dt
    spacings: Any = [np.median(rises)] if is_time or not usual else usual
    misfits = min((~(abs(rises - each) < JITTER * each) for each in spacings), key=np.sum)
    apart = np.median(rises) / (TIME_UNITS if is_time else np.ones(1))
    is_off = has_dt and index.dtype.kind == "f" and not any(abs(apart - dt) < JITTER * dt)
    if is_off and not misfits.any():
        warnings.warn(
            f"The rows of {what} are {apart[0]:g}{' s' * is_time} apart, but dt is {dt:g}. "
            "Each is taken as one step.",
            stacklevel=3,
        )
    if misfits.any():
        before, after = (table.index[order[misfits.argmax() + k]] for k in (0, 1))
        raise ModelError(
            f"The index of {what} goes from {before} to {after}, which is not one step. Give it a "
            "row for each step, with NaN for a missing reading, or drop the index with "
            "reset_index(drop=True)."
        )
    is_numbered = index.dtype.kind != "f" and not hasattr(table.index, "to_timestamp")
    if is_numbered and (first := index.min()):
        warnings.warn(
            f"The index of {what} starts at {first}, and that row is taken as step 0.", stacklevel=3
        )
    return table.iloc[order]


def by_step(columns: dict[str, Any], what: str, dt: float) -> dict[str, Any]:
    """Columns that each have a value for each step. Those with an index must start together."""
    ordered = {name: in_step_order(column, what, dt) for name, column in columns.items()}
    starts = {name: c.index[0] for name, c in ordered.items() if hasattr(c, "iloc") and len(c)}
    if len(set(starts.values())) > 1:
        raise ModelError(
            f"The indices in {what} do not start together: "
            f"{', '.join(f'{name} starts at {start}' for name, start in starts.items())}."
        )
    return ordered


def warn_if_shifted(tables: Iterable[Any], what: str) -> None:
    """Of separate tables, whose rows are paired by position."""
    columns = (c for t in tables for c in (t.values() if isinstance(t, Mapping) else [t]))
    indices = (_values(c.index) for c in columns if hasattr(c, "iloc") and len(c))
    starts = {(index.dtype.kind, index.min()) for index in indices if index is not None}
    if len(starts) > len({kind for kind, _ in starts}):
        warnings.warn(
            f"The indices of {what} do not start together. The first row of each is step 0.",
            stacklevel=3,
        )
