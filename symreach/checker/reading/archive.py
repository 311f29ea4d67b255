"""The arrays of a .npz file, and the JSON in one of them. Nothing is unpickled or executed."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable
from os import PathLike
from typing import IO, Any, NoReturn

import numpy as np
from numpy.lib import format as npy

from ..arithmetic.intervals import Array

MOST_BYTES = 2**28  # unpacked
MOST_TEXT_BYTES = 2**26
MOST_ENTRIES = 100
MOST_NESTING = 12  # of brackets in JSON


class UnreadableError(ValueError):
    """The file is damaged, foreign, too large or too deeply nested."""


class UnprovenError(Exception):
    """The proof does not show the claim."""


def expect(condition: Any, fault: str) -> None:
    if not condition:
        raise UnreadableError(fault)


def carefully(read: Callable[..., Any], *args: Any) -> Any:
    """zipfile, NumPy and json each raise many kinds of error, and so do values of a wrong type."""
    try:
        return read(*args)
    except UnreadableError:
        raise
    except Exception as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise UnreadableError(f"{detail:.200}" or type(error).__name__) from None


def arrays_of(file: str | PathLike[str] | IO[bytes]) -> dict[str, Array]:
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        expect(len(entries) <= MOST_ENTRIES, f"it has over {MOST_ENTRIES} entries")
        size = sum(entry.file_size for entry in entries)
        expect(size <= MOST_BYTES, f"it unpacks to over {MOST_BYTES >> 20} MiB")
        arrays = {entry.filename.removesuffix(".npy"): _array(archive, entry) for entry in entries}
    expect(len(arrays) == len(entries), "two of its entries have one name")
    return arrays


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Array:
    with archive.open(entry) as member:
        is_first = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        expect(not dtype.hasobject, f"{entry.filename!r} holds pickled objects")
        size = math.prod(max(side, 1) for side in shape) * max(dtype.itemsize, 1)
        limit = entry.file_size if all(shape) else MOST_BYTES
        expect(size <= limit, f"{entry.filename!r} claims to be larger than it is")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def document_of(text: Array) -> Any:
    """From an array of UTF-8 bytes."""
    expect(text.dtype == np.uint8 and text.ndim == 1, "its text is not an array of bytes")
    expect(text.size <= MOST_TEXT_BYTES, f"its text is over {MOST_TEXT_BYTES >> 20} MiB")
    expect(_nesting(text.tobytes()) <= MOST_NESTING, "its text is nested too deeply")
    return json.loads(text.tobytes().decode(), object_pairs_hook=_object, parse_constant=_refuse)


def _nesting(text: bytes) -> int:
    """The deepest that brackets go, outside strings."""
    codes = np.frombuffer(text.replace(b"\\\\", b"").replace(b'\\"', b""), np.uint8)
    is_outside = ~np.logical_xor.accumulate(codes == ord('"'))
    opens, closes = ((codes | 32) == ord(bracket) for bracket in "{}")  # also [ and ]
    brackets = opens[(opens | closes) & is_outside]
    return int(np.cumsum(2 * brackets.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    expect(len(dict(pairs)) == len(pairs), "its text gives a key twice")
    return dict(pairs)


def _refuse(word: str) -> NoReturn:
    raise UnreadableError(f"its text has the number {word}")
