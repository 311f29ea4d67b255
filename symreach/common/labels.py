"""The one reader of labelled input: a dict, a Series, a DataFrame, a named tuple or a record array.

pandas is optional, so its objects are known by their attributes.
"""

from __future__ import annotations

import numbers
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symreach.common.ranges import name_of
from symreach.errors import ModelError


def entries_of(thing: Any) -> list[tuple[Any, Any]] | None:
    """Each label with its value, or with its column; None if it has no labels."""
    if isinstance(thing, Mapping):
        return list(thing.items())
    if hasattr(thing, "iloc") and hasattr(thing, "columns"):
        return [(label, thing.iloc[:, i]) for i, label in enumerate(thing.columns)]
    if hasattr(thing, "iloc"):
        return list(zip(thing.index, thing.array, strict=True))
    if isinstance(thing, tuple) and hasattr(thing, "_fields"):
        return list(zip(thing._fields, thing, strict=True))
    if isinstance(thing, np.ndarray | np.void) and thing.dtype.names:
        return [(label, thing[label]) for label in thing.dtype.names]
    if isinstance(thing, np.ndarray) and (names := getattr(thing, "names", ())):
        return [(name, np.asarray(thing)[..., i]) for i, name in enumerate(names)]
    return None


def is_missing(value: Any) -> bool:
    """Whether it is None, or pandas's NA or NaT."""
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def label_name(label: Any, names: Sequence[str]) -> str:
    """A header may keep a byte-order mark, or the spaces around it."""
    return name if (name := name_of(label)) in names else name.strip("\ufeff \t")


def names_any(thing: Any, names: Sequence[str] | None) -> bool:
    return any(
        label_name(label, names or ()) in (names or ()) for label, _ in entries_of(thing) or ()
    )


def upright(thing: Any, names: Sequence[str] | None) -> Any:
    """A DataFrame that has the names in its index is turned."""
    is_frame = hasattr(thing, "iloc") and hasattr(thing, "columns")
    if not is_frame or not names or len(thing) > len(names) or names_any(thing, names):
        return thing
    return thing.T if names_any(thing.T, names) else thing


def is_list(thing: Any) -> bool:
    """Such as a list, a tuple or a deque."""
    return isinstance(thing, Sequence) and not isinstance(thing, str | bytes)


def own_names(thing: Any) -> tuple[str, ...] | None:
    """Its labels, if they can name coordinates."""
    labels = [label for label, _ in entries_of(thing) or ()]
    if not labels or any(isinstance(label, numbers.Number) for label in labels):
        return None
    return tuple(label_name(label, ()) for label in labels)


def by_name(
    thing: Any, names: Sequence[str] | None, what: str, kind: str = "value", *, whole: bool = True
) -> dict[str, Any] | None:
    """Its values by name, in the order of `names`; None if it is to be read by position.

    Unless it must be `whole`, it may leave names out.
    """
    if (entries := entries_of(thing := upright(thing, names))) is None:
        return None
    if not (isinstance(thing, Mapping) or names_any(thing, names)):
        if (labels := [label for label, _ in entries]) != list(range(len(labels))):
            known = f"none of {', '.join(names)}" if names else "no coordinate"
            warnings.warn(
                f"{what} has the labels {', '.join(map(str, labels)):.80}, which name {known}, so "
                "it is read by position.",
                stacklevel=3,
            )
        return None
    if not names and not entries:
        return {}
    if names is None:
        raise ModelError(f"{what} is given by name, but these coordinates have no names.")
    values = _unique(thing, names, what)
    check_keys([*values, *(() if whole else names)], names, what, kind)
    return {name: values[name] for name in names if name in values}


def named(thing: Any, names: Sequence[str], what: str, role: str) -> dict[str, Any]:
    """As `by_name`, where each label must be one of `names`, which have this role."""
    values = _unique(thing, names, what)
    if strangers := [name for name in values if name not in names]:
        raise ModelError(
            f"{what} has {strangers[0]!r:.80}, which is no {role}. "
            f"It takes {', '.join(names) or 'none'}."
        )
    return values


def _unique(thing: Any, names: Sequence[str], what: str) -> dict[str, Any]:
    entries = [(label_name(label, names), value) for label, value in entries_of(thing) or ()]
    if repeated := [
        name for name, count in Counter(name for name, _ in entries).items() if count > 1
    ]:
        raise ModelError(f"{what} has {repeated[0]} twice.")
    return dict(entries)


def check_keys(given: Sequence[str], needed: Sequence[str], what: str, kind: str = "range") -> None:
    if missing := [name for name in needed if name not in given]:
        raise ModelError(f"{what} gives no {kind} for {', '.join(missing)}.")
    if extra := [name for name in given if name not in needed]:
        raise ModelError(
            f"{what} gives a {kind} for {', '.join(extra)}, but takes only {', '.join(needed)}."
        )


def in_order(thing: Any, names: Sequence[str] | None, what: str) -> Any:
    """With its last axis in the order of `names`. Each row of a list may have its own labels."""
    if (values := by_name(thing, names, what)) is not None:
        columns = [np.asarray(value, dtype=object) for value in values.values()]
        try:
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError:
            raise ModelError(f"The values in {what} differ in length.") from None
    return rows_in_order(thing, names, what)


def rows_in_order(thing: Any, names: Sequence[str] | None, what: str) -> Any:
    """As `in_order`, of what is itself read by position."""
    if isinstance(thing, np.ndarray | np.void) and thing.dtype.names:
        return np.stack([thing[label] for label in thing.dtype.names], axis=-1)
    if is_list(thing) and any(entries_of(row) is not None for row in thing):
        return [in_order(row, names, what) for row in thing]
    return thing
