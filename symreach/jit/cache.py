"""Where machine code is kept, and the notice that it is being made.

Numba notices a change only in the file of an entry point. So each has a folder, named for all the
source and the constants that it reaches.
"""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from enum import Enum
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, get_args, get_type_hints

from symreach.jit.decorators import CALLBACKS, ROUTINES

PACKAGE = Path(__file__).parents[1]


def folder(function: Callable[..., Any], compiler: str) -> Path | None:
    """None if there is nowhere to write."""
    hints = get_type_hints(function, include_extras=True).values()
    parts = [compiler, _own_source(), *map(_layout, hints), *_reached(function, set())]
    name = f"{function.__name__}-{hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}"
    for root in _roots():
        try:
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
        except OSError:
            continue
        return root / name
    return None


def _roots() -> Iterator[Path]:
    """A shared temporary folder will not do, since what is found there is run."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "symreach")
    yield PACKAGE / "__pycache__" / "compiled"
    if base := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        yield Path(base, "symreach")
    if (home := os.path.expanduser("~")) != "~":
        yield Path(home, ".cache", "symreach")


@cache
def _own_source() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _reached(value: Any, seen: set[Any]) -> Iterator[Any]:
    """What the compiler would read, starting from a function or a constant."""
    if not isinstance(value, FunctionType):
        yield _layout(value)
    elif value in CALLBACKS:
        yield value.__module__, value.__name__, value.__annotations__
    elif value in seen:
        yield value.__module__, value.__qualname__
    else:
        seen.add(value)
        code: CodeType = value.__code__
        options = ROUTINES.get(value, {})
        yield value.__module__, value.__qualname__, code.co_code
        yield code.co_consts, code.co_names, value.__defaults__, sorted(options)
        for name in code.co_names:
            found = value.__globals__.get(name)
            if isinstance(found, ModuleType) and found.__name__.startswith(PACKAGE.name):
                for member in code.co_names:
                    yield from _reached(vars(found).get(member), seen)
            elif found is not None and not isinstance(found, ModuleType):
                yield from _reached(found, seen)


def _layout(value: Any) -> Any:
    """Of a constant or a type, as something whose text is the same in each process."""
    if get_args(value):
        return list(map(_layout, get_args(value)))
    if isinstance(value, tuple):
        return list(map(_layout, value))
    if isinstance(value, type) and issubclass(value, Enum):
        return list(value)
    if isinstance(value, type) and issubclass(value, tuple):
        fields = get_type_hints(value, include_extras=True)
        return value, [(name, _layout(own)) for name, own in fields.items()]
    if isinstance(value, type):
        return getattr(value, "dtype", value)
    return value.tolist() if hasattr(value, "tolist") else value


@cache
def announce(is_kept: bool) -> None:
    """Once in a process."""
    often = "once for this installation" if is_kept else "each time, with no folder to keep them in"
    print(f"symreach is compiling its inner loops, {often}.", file=sys.stderr, flush=True)
