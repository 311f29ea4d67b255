"""Reads a log: a table of readings and inputs, whose rows may be in any order, or missing."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.labels import entries_of, is_list, label_name, names_any, own_names, upright
from symreach.common.ranges import name_of
from symreach.common.step_index import warn_if_shifted
from symreach.errors import ModelError
from symreach.model.problem import Problem, names_of
from symreach.model.records import by_position, columns_of, finite, real_numbers, table_of
from symreach.model.timestamps import Meaning, TimeGrid, Timestamps, times_of

ALIKE = 0.65  # by difflib: a column whose name is so like that of a missing one may be misspelt
# A column so named may be meant as the time. The last is the index that a CSV file has kept.
TIME_LIKE = re.compile(r"[tk]|t[_ \[(].*|steps?|sec(ond)?s?|.*(time|date|stamp).*|unnamed: 0", re.I)
NUMERAL = re.compile(r"[-+0-9.eE ]*[0-9][-+0-9.eE ]*")
Columns = list[tuple[str, Any]]


class _Times(NamedTuple):
    column: Any
    meaning: Meaning
    is_index: bool


def read_log(log: Any, inputs: Any, problem: Problem, most_steps: int) -> tuple[Array, Array]:
    """The readings and the free inputs, each with a row for each step and NaN where unknown."""
    outputs, free = names_of(problem.outputs), problem.signature.free
    columns, index = _columns(log, outputs, _declared(problem))
    if not any(name in outputs for name, _ in columns):
        raise _no_output_error(columns, outputs)
    in_rows, inputs = _split_inputs(inputs, index, free)
    by_step = columns_of(inputs, free, "inputs", "free input", dt=problem.period)
    given = [*by_step, *(name for name, _ in in_rows)]
    if twice := [name for name, _ in columns if name in given]:
        raise ModelError(f"{twice[0]} is both in the log and in inputs. Give it in only one.")
    columns, names = [*columns, *in_rows], (*outputs, *free)
    used = {name: _only(columns, name) for name, _ in columns if name in names}
    strangers = [(name, column) for name, column in columns if name not in _declared(problem)]
    _warn_of_misspelling(strangers, [name for name in names if name not in (*used, *given)])

    table = _rows(used, names)
    if times := _times(strangers, index, problem):
        if times.is_index:
            warn_if_shifted([log, inputs], "the log and inputs")
        reads_time = problem.time in problem.behind([*problem.formulas, *problem.outputs])
        table = _by_step(table, names, times, TimeGrid(problem.period, reads_time, most_steps))
    if times is None or (times.is_index and _is_numbering(index)):
        _warn_of_unread_times(strangers)
    if (count := len(table)) - 1 > most_steps:
        raise ModelError(f"The log has {count - 1:,} steps, and the limit is {most_steps:,}.")

    by_step = {name: x if x.ndim else np.full(count, x) for name, x in by_step.items()}
    known = np.fmax(table[:, len(outputs) :], table_of(by_step, free, [count, count - 1], "inputs"))
    return table[:, : len(outputs)], finite(known, free, "inputs")


def _declared(problem: Problem) -> tuple[str, ...]:
    roles = problem.states, problem.outputs, problem.inputs, problem.control, problem.disturbances
    return names_of([symbol for role in (*roles, problem.parameters) for symbol in role])


def _columns(log: Any, outputs: Sequence[str], declared: Sequence[str]) -> tuple[Columns, Any]:
    """Each with its name; and the index of their rows, if they have one."""
    if log is None:
        return [], None
    log = upright(log, outputs)
    if hasattr(log, "iloc") and not hasattr(log, "columns"):
        if name_of(log.name) in outputs:
            log = {log.name: log}
        elif len(outputs) == 1 and not names_any(log, outputs):
            log = {outputs[0]: log}
    elif is_list(log) and not own_names(log) and any(names_any(row, outputs) for row in log):
        rows = [dict(_named(row, declared)) for row in log]
        if all(row or isinstance(given, Mapping) for row, given in zip(rows, log, strict=True)):
            labels = dict.fromkeys(name for row in rows for name in row)
            log = {name: [row.get(name) for row in rows] for name in labels}
    if isinstance(log, Mapping) or own_names(log) or names_any(log, outputs):
        return _on_one_index(_named(log, declared))
    columns = by_position(log, outputs, "measured", "output", record=True)
    return list(columns.items()), log.index if hasattr(log, "iloc") else None


def _named(table: Any, declared: Sequence[str]) -> Columns:
    return [(label_name(label, declared), value) for label, value in entries_of(table) or ()]


def _on_one_index(columns: Columns) -> tuple[Columns, Any]:
    """Series with indices of their own are joined on those, as a DataFrame would join them."""
    indices = [column.index for _, column in columns if hasattr(column, "iloc")]
    if all(own.equals(indices[0]) for own in indices):
        return columns, indices[0] if indices else None
    kinds = {own.dtype.kind.replace("u", "i") for own in indices}
    if len(kinds) > 1 or not all(own.is_unique for own in indices):
        raise ModelError(
            "The columns of the log have indices of different kinds, or that repeat a label. Join "
            "them in one DataFrame."
        )
    index = reduce(lambda whole, own: whole.union(own), indices)
    return [(name, x.reindex(index) if hasattr(x, "iloc") else x) for name, x in columns], index


def _split_inputs(inputs: Any, index: Any, free: Sequence[str]) -> tuple[Columns, Any]:
    """Those that have the index of the log, and so belong to its rows; and the others."""
    if index is None:
        return [], inputs
    if hasattr(inputs, "iloc") and inputs.index.equals(index):
        if not hasattr(inputs, "columns"):
            name = name_of(inputs.name) if len(free) != 1 else free[0]
            inputs = {name: inputs} if name in free else inputs
        elif not own_names(inputs) and inputs.shape[1] == len(free):
            inputs = {name: inputs.iloc[:, i] for i, name in enumerate(free)}
    given = _named(inputs, free)
    in_rows = [
        (name, column)
        for name, column in given
        if name in free and hasattr(column, "iloc") and column.index.equals(index)
    ]
    if not in_rows:
        return [], inputs
    return in_rows, {name: column for name, column in given if name not in dict(in_rows)}


def _only(columns: Columns, name: str) -> Any:
    first, *others = (column for own, column in columns if own == name)
    if others:
        raise ModelError(f"The log has {name} twice.")
    return first


def _rows(used: dict[str, Any], names: Sequence[str]) -> Array:
    """(rows, names), with NaN for a name that has no column."""
    columns = {name: _numbers(column, f"{name} in measured") for name, column in used.items()}
    if not (count := max((len(values) for values in columns.values() if values.ndim), default=0)):
        raise ModelError("The log needs a sequence of values for some output.")
    return table_of(columns, names, [count], "measured")


def _numbers(column: Any, what: str) -> Array:
    """One word in a CSV file turns its whole column to text, so the error names that word."""
    try:
        return real_numbers(column, what)
    except ModelError:
        for row, entry in enumerate(column if isinstance(column, Iterable) else ()):
            if isinstance(entry, str) and not NUMERAL.fullmatch(entry):
                raise ModelError(
                    f"{what} must be real numbers, but row {row} has {entry!r:.80}. "
                    'pandas.to_numeric(column, errors="coerce") makes such readings NaN.'
                ) from None
        raise


def _times(strangers: Columns, index: Any, problem: Problem) -> _Times | None:
    """A column that is named as the time, or else the index."""
    symbol = names_of([problem.time] if problem.time else [])

    def time_among(names: Sequence[str]) -> str | None:
        spelt = (name for name in names if name.casefold() == "time")
        return next((name for name in (*symbol, "time", *spelt) if name in names), None)

    if name := time_among([name for name, _ in strangers]):
        return _Times(_only(strangers, name), "time", is_index=False)
    if index is None:
        return None
    levels = [label_name(label, ()) for label in index.names]
    if name := time_among(levels):
        return _Times(index.get_level_values(levels.index(name)), "time", is_index=True)
    return _Times(index, "step" if levels == ["step"] else "unnamed", is_index=True)


def _by_step(table: Array, names: Sequence[str], times: _Times, grid: TimeGrid) -> Array:
    """With each row at its step. Rows of one step are joined, unless they disagree."""
    values, meaning = times_of(times.column), times.meaning
    if values is None and times.is_index:
        message = "The index of the log holds no steps or times, so its rows are read by position."
        warnings.warn(message, stacklevel=2)
        return table
    if values is None:
        raise _unreadable_error(times.column)
    if len(values) != len(table):
        raise ModelError(f"The log has {len(values)} times, but {len(table)} rows of readings.")
    if hasattr(getattr(times.column, "dtype", None), "freq"):  # periods are counted from 1970
        meaning, grid = "step", grid._replace(is_absolute=False)
    # A spreadsheet may leave rows that are wholly empty.
    rows = np.flatnonzero(~np.isnan(values) | ~np.isnan(table).all(axis=1))
    rows = rows if len(rows) else np.arange(len(table))
    labels = getattr(times.column, "array", times.column) if meaning != "step" else times.column
    stamps = Timestamps(values[rows], rows, labels, meaning, times.is_index, grid)
    steps, table = stamps.steps(), table[rows]
    placed = np.full((steps.max() + 1, len(names)), np.nan)
    np.fmax.at(placed, steps, table)
    if (differs := table < placed[steps]).any():
        row, column = np.argwhere(differs)[0]
        step = steps[row]
        other = np.flatnonzero((steps == step) & (table[:, column] == placed[step, column]))[0]
        first, second = sorted((row, other))
        remedy = "Keep one of them, or check that the times are in the units of dt"
        remedy += "; reset_index(drop=True) numbers the rows anew" * times.is_index
        raise ModelError(
            f"In the log, {stamps.row(first)} and {stamps.row(second)} are both at step {step}, "
            f"but give {names[column]} as {table[first, column]} and {table[second, column]}. "
            f"{remedy}."
        )
    return placed


def _unreadable_error(column: Any) -> ModelError:
    """It names the first row that cannot be read in the way of those before it."""
    forms = "Give numbers, datetimes, timedeltas or ISO text, such as pandas.to_datetime makes."
    entries = list(column) if is_list(column) or np.ndim(column) else []
    if not entries:
        return ModelError(f"The time in the log must be a column, not {column!r:.80}. {forms}")
    readable, unreadable = 0, len(entries)
    while unreadable - readable > 1:
        middle = (readable + unreadable) // 2
        if times_of(entries[:middle]) is None:
            unreadable = middle
        else:
            readable = middle
    return ModelError(
        f"In the log, row {readable} has the time {entries[readable]!r:.80}, which cannot be "
        f"read. {forms}"
    )


def _lookalike(name: str, columns: Columns) -> str | None:
    """The column that may be a misspelling of it. Case, punctuation and a unit do not count."""

    def plain(label: str) -> str:
        return re.sub(r"[\[(].*|[\W_]", "", label).casefold()

    labels = {plain(label): label for label, _ in columns}
    close = get_close_matches(plain(name), labels, 1, ALIKE)
    close += [label for label in labels if sorted(label) == sorted(plain(name))]
    return labels[close[0]] if close else None


def _no_output_error(columns: Columns, outputs: Sequence[str]) -> ModelError:
    needs = f"needs a sequence of values for some output: {', '.join(outputs)}"
    if not columns:
        return ModelError(f"The log {needs}.")
    likely = next(filter(None, (_lookalike(name, columns) for name in outputs)), columns[0][0])
    return ModelError(f"The log has {likely!r:.80}, which is no output. It {needs}.")


def _warn_of_misspelling(strangers: Columns, absent: Sequence[str]) -> None:
    for name in absent:
        if label := _lookalike(name, strangers):
            warnings.warn(
                f"The log has no column {name}, and its column {label!r} is ignored. Rename that "
                f"if it is {name}.",
                stacklevel=2,
            )


def _is_numbering(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(np.sort(index), np.arange(len(index)))


def _warn_of_unread_times(strangers: Columns) -> None:
    """Where each row is taken as the next step, but a column that may be the time says not."""
    for name, column in strangers:
        ordered = column.sort_index() if hasattr(column, "iloc") else column
        values = times_of(ordered) if TIME_LIKE.fullmatch(name) else None
        if values is None or np.isnan(values).any() or len(values) < 2:
            continue
        rises = np.diff(values).astype(float)
        if not (rises.min() > 0 and rises.max() < 1.5 * rises.min()):
            warnings.warn(
                f"Each row of the log is taken as the next step, but its column {name!r} skips or "
                "goes back. If that is the time, name it time, or make it the index.",
                stacklevel=2,
            )
