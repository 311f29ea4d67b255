"""MATLAB files with the six variables that zonoLAB's `hybZono` constructor takes."""

from __future__ import annotations

import io
import math
import struct
from contextlib import suppress
from typing import IO

import numpy as np
from scipy import sparse

from symreach.errors import FormatError
from symreach.io.limits import MOST_BYTES, MOST_SIDE
from symreach.sets import HybridZonotope

VARIABLES = ("Gc", "Gb", "c", "Ac", "Ab", "b")
NAMES = "names"
HEADER_BYTES = 128


def write(given: HybridZonotope, stream: IO[bytes]) -> None:
    from scipy.io import savemat

    contents = {
        name: sparse.csc_matrix(getattr(given, name), copy=True)
        for name in ("Gc", "Gb", "Ac", "Ab")
    }
    contents |= {"c": given.c[:, None], "b": given.b[:, None]}
    if given.names:
        contents[NAMES] = np.array(given.names, dtype=object)
    savemat(stream, contents, do_compression=True)


def _wanted_part(stream: IO[bytes], size: int) -> IO[bytes]:
    """The file without its other variables, since SciPy cannot list one that holds an object."""
    from scipy.io.matlab import matfile_version, whosmat

    version, _ = matfile_version(stream)
    if version == 2:
        raise FormatError("it is a version 7.3 file. Save it in MATLAB with the option '-v7'.")
    if version == 0:  # version 4, which has no objects
        return stream
    stream.seek(0)
    header = stream.read(HEADER_BYTES)
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")  # a type, and a count of bytes
    parts = [header]
    while start := stream.read(tag.size):
        variable = start + stream.read(min(tag.unpack(start)[1], size))
        with suppress(TypeError):  # an object has no shape
            if whosmat(io.BytesIO(header + variable))[0][0] in (*VARIABLES, NAMES):
                parts.append(variable)
    return io.BytesIO(b"".join(parts))


def read(stream: IO[bytes], size: int) -> HybridZonotope:
    from scipy.io import loadmat, whosmat

    if size > MOST_BYTES:
        raise FormatError(f"it is over the limit of {MOST_BYTES >> 20} MiB.")
    stream = _wanted_part(stream, size)
    listing = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
    if missing := [name for name in VARIABLES if name not in listing]:
        raise FormatError(
            f"it lacks {', '.join(missing)}. It needs {', '.join(VARIABLES)}, "
            "with [] for an absent one. A MATLAB object cannot be read, so for a hybZono Z run: "
            + "".join(f"{name} = Z.{name}; " for name in VARIABLES)
            + f"save('set.mat', {', '.join(map(repr, VARIABLES))}, '-v7')"
        )
    for name in VARIABLES:
        shape, kind = listing[name]
        if max(shape) > MOST_SIDE or (kind != "sparse" and 8 * math.prod(shape) > MOST_BYTES):
            raise FormatError(
                f"{name}, of shape {shape}, is over the limit of {MOST_BYTES >> 20} MiB."
            )
    # A user's own workspace may hold another variable of that name.
    dim = math.prod(listing["c"][0])
    named = listing.get(NAMES) in (((1, dim), "cell"), ((dim, 1), "cell"))
    contents = loadmat(stream, variable_names=[*VARIABLES, *[NAMES] * named])
    for name in VARIABLES:
        if sparse.issparse(contents[name]):
            contents[name] = sparse.csc_array(contents[name])
            contents[name].check_format(full_check=True)
    labels = (
        [cell.item() for cell in contents[NAMES].flat if cell.dtype.kind == "U" and cell.size == 1]
        if named
        else []
    )
    return HybridZonotope(
        *(contents[name] for name in VARIABLES), names=labels if len(set(labels)) == dim else None
    )
