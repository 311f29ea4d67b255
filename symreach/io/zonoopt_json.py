"""ZonoOpt's .json files."""

from __future__ import annotations

import json
from typing import IO, Any

from scipy import sparse

from symreach.common.text import decode
from symreach.errors import FormatError
from symreach.io.limits import MOST_SIDE, MOST_TEXT_BYTES
from symreach.sets import HybridZonotope, matrices
from symreach.sets.arguments import vector, whole_number
from symreach.sets.lazy import Plain

CLASSES = ("HybZono", "ConZono", "Zono", "Point", "EmptySet")


def write(given: HybridZonotope, stream: IO[bytes]) -> None:
    kind = "HybZono" if given.nb else "ConZono" if given.nc else "Zono" if given.ng else "Point"
    if not given.ng + given.nb and given.b.any():
        kind = "EmptySet"
    document = {
        "class": kind,
        "n": given.dim,
        "zero_one_form": False,
        "c": given.c.tolist(),
        "b": given.b.tolist(),
    }
    for name in ("Gc", "Gb", "Ac", "Ab"):
        block = getattr(given, name).tocoo()
        triplets = {
            "trip_rows": block.row.tolist(),
            "trip_cols": block.col.tolist(),
            "trip_vals": block.data.tolist(),
        }
        document[name] = {"rows": block.shape[0], "cols": block.shape[1], **triplets}
    if given.names:
        document["names"] = given.names
    stream.write(json.dumps(document).encode())


def _count(value: Any, what: str, least: int) -> int:
    """JSON has one kind of number, so some writers spell 2 as 2.0."""
    whole = isinstance(value, float) and value.is_integer()
    return whole_number(int(value) if whole else value, what, least)


def _block(entry: Any, name: str) -> Any:
    """Triplets as ZonoOpt writes them, or rows as someone might type them."""
    if not isinstance(entry, dict):
        return entry
    shape = tuple(_count(entry[side], f"{side} of {name}", 0) for side in ("rows", "cols"))
    if max(shape) > MOST_SIDE:
        raise FormatError(f"{name} has shape {shape}, and the limit is {MOST_SIDE:,} a side.")
    values = vector(entry["trip_vals"], f"trip_vals of {name}")
    places = [
        vector(entry[key], f"{key} of {name}", len(values)) for key in ("trip_rows", "trip_cols")
    ]
    if any(
        ((at % 1 != 0) | (at < 0) | (at >= side)).any()
        for at, side in zip(places, shape, strict=True)
    ):
        raise FormatError(f"{name} has an index outside its shape {shape}; indices count from 0.")
    return sparse.coo_array((values, [at.astype(int) for at in places]), shape=shape)


def read(stream: IO[bytes], size: int) -> HybridZonotope:
    if size > MOST_TEXT_BYTES:
        raise FormatError(f"it is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB.")
    document = json.loads(decode(stream.read()))
    if not isinstance(document, dict) or document.get("class") not in CLASSES:
        raise FormatError(f"it needs a 'class' that is one of {', '.join(CLASSES)}.")
    dim, names = _count(document["n"], "n", 1), document.get("names")
    if dim > MOST_SIDE:
        raise FormatError(f"n is {dim:,}, and the limit is {MOST_SIDE:,}.")
    if document["class"] == "EmptySet":
        return HybridZonotope._of(Plain(matrices.empty(dim)), None).rename(names)
    Gc, Gb, Ac, Ab = (_block(document[name], name) for name in ("Gc", "Gb", "Ac", "Ab"))
    given = HybridZonotope(
        Gc, Gb, vector(document["c"], f"c, for n = {dim},", dim), Ac, Ab, document["b"], names=names
    )
    if document["zero_one_form"] not in (True, False):
        raise FormatError(
            f"zero_one_form must be true or false, not {document['zero_one_form']!r}."
        )
    if not document["zero_one_form"]:
        return given
    whole = given._structure.matrices
    return HybridZonotope._of(
        Plain(matrices.from_weights(whole.G, whole.c, whole.A, whole.b, whole.binary)), given.names
    )
