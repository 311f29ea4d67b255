"""Where `plot`, `io` and `algorithms` plug in, so that sets can be drawn, saved and met with
conditions while imports still point one way."""

from __future__ import annotations

from functools import singledispatch
from os import PathLike
from typing import Any

Path = str | PathLike[str]


@singledispatch
def draw(thing: object, *args: Any, **options: Any) -> Any:
    """Plot `thing`; `symreach.plot` registers each kind."""
    raise TypeError(f"cannot plot a {type(thing).__name__}")


@singledispatch
def described(thing: object, names: Any, frame: Any, what: str) -> tuple[Any, bool]:
    """The set that conditions describe, and whether it is exact; `conditions` registers them.

    Unless `frame` is None, only the part of the set between those two corners is needed.
    """
    raise TypeError(f"cannot make a set of a {type(thing).__name__}")


@singledispatch
def write(thing: object, path: Path) -> None:
    """Save `thing`; `symreach.io` registers each kind."""
    raise TypeError(f"cannot save a {type(thing).__name__}")
