"""Formulas of metric temporal logic over a sequence of positions, with no negation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Operator = Literal["atom", "and", "or", "always", "eventually", "until", "release"]


@dataclass(frozen=True, eq=False)
class Temporal:
    """Its window is the positions from `first` to `last` after the present one.

    | Operator | It holds if |
    |---|---|
    | always p | p does at each position of the window |
    | eventually p | p does at some sample of the window |
    | p until q | q does at some sample of the window, and p from now until just before it |
    | p release q | at each position of the window, q does, or p did at a sample since now |
    """

    operator: Operator
    parts: tuple[Temporal, ...] = ()
    first: int = 0
    last: int = 0
    atom: int = -1  # its number, if it is one
