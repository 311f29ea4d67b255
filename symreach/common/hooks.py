"""Where `plot` and `io` plug in, so that objects can have `.plot()` and `.save()` methods
while imports still point one way."""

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
def write(thing: object, path: Path) -> None:
    """Save `thing`; `symreach.io` registers each kind."""
    raise TypeError(f"cannot save a {type(thing).__name__}")
