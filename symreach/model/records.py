"""Reads measurements and inputs: one sample, or a record with a row for each step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.labels import is_missing, named, names_any, own_names, rows_in_order, upright
from symreach.common.ranges import name_of
from symreach.common.step_index import by_step, in_step_order
from symreach.errors import ModelError


def columns_of(
    given: Any, names: Sequence[str], what: str, kind: str, dt: float | None = None
) -> dict[str, Array]:
    """By name, from labelled input or an array with a last axis for them.

    With `dt` it is a record, whose rows are steps.
    """
    if given is None:
        return {}
    given = upright(given, names)
    record, is_series = dt is not None, hasattr(given, "iloc") and not hasattr(given, "columns")
    if is_series and record and name_of(given.name) in names:
        given = {given.name: given}
    elif is_series and record and len(names) == 1 and not names_any(given, names):
        given = {names[0]: given}
    if isinstance(given, Mapping) or own_names(given):
        values = named(given, names, what, kind)
    else:
        ordered = given if dt is None else in_step_order(given, what, dt)
        values = by_position(ordered, names, what, kind, record)
    values = values if dt is None else by_step(values, what, dt)
    return {name: real_numbers(column, f"{name} in {what}") for name, column in values.items()}


def by_position(
    given: Any, names: Sequence[str], what: str, kind: str, record: bool
) -> dict[str, Array]:
    """From an array with a last axis for the names, which a single name may do without."""
    array = real_numbers(rows_in_order(given, names, what), what)
    if len(names) == 1 and (array.shape[-1:] != (1,) or (record and array.ndim == 1)):
        array = array[..., None]
    if array.shape[-1:] != (len(names),):
        raise ModelError(
            f"{what} has shape {array.shape}, but its last axis must have an entry for each "
            f"{kind}: {', '.join(names) or 'there is none'}."
        )
    return {name: array[..., i] for i, name in enumerate(names)}


def finite(values: Array, names: Sequence[str], what: str, remedy: str = "") -> Array:
    """A sample, or a table with a row for each step, once it is known to have no infinity."""
    if np.isinf(values).any():
        *step, column = np.argwhere(np.isinf(values))[0]
        where = f" at step {step[0]}" if step else ""
        raise ModelError(
            f"{names[column]} in {what} is infinite{where}. Write NaN for a missing value{remedy}."
        )
    return values


def real_numbers(values: Any, what: str) -> Array:
    """None, pandas's NA and masked entries are NaN. Text and dates are refused, not parsed."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
            entries = [np.nan if is_missing(x) else float(x) for x in array.flat]
            array = np.reshape(entries, array.shape)
        if array.dtype.kind not in "biuf":
            raise TypeError
        masked = values.mask if isinstance(values, np.ma.MaskedArray) else False
        return np.where(masked, np.nan, array.astype(float))
    except (TypeError, ValueError, OverflowError):
        shown = values.tolist() if hasattr(values, "iloc") and values.ndim == 1 else values
        raise ModelError(f"{what} must be real numbers, not {shown!r:.80}.") from None


def sample_of(given: Any, names: Sequence[str], what: str, kind: str) -> Array:
    """One value for each name; NaN for those that are not given."""
    columns = columns_of(given, names, what, kind)
    for name, values in columns.items():
        if values.size != 1:
            raise ModelError(f"{name} in {what} must be one number, but has shape {values.shape}.")
    return np.array([columns[name].item() if name in columns else np.nan for name in names])


def table_of(
    columns: dict[str, Array], names: Sequence[str], lengths: Sequence[int], what: str
) -> Array:
    """(the first of the `lengths`, names). A column may have any of them; the rest is NaN."""
    table = np.full((lengths[0], len(names)), np.nan)
    for name, values in columns.items():
        if values.ndim != 1 or len(values) not in lengths:
            has = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
            raise ModelError(
                f"{name} in {what} has {has}, but needs {' or '.join(map(str, lengths))}: one for "
                "each step from 0, with NaN for a missing one."
            )
        table[: len(values), names.index(name)] = values
    return table
