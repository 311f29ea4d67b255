"""symreach's own format: plain arrays in a .npz file. docs/files.md gives the layout."""

from __future__ import annotations

import hashlib
import json
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from symreach.common.arrays import Array
from symreach.errors import DomainError, FormatError
from symreach.io import records
from symreach.io.limits import MOST_BYTES
from symreach.results.bracket import Bracket
from symreach.results.model import Model
from symreach.results.quantities import Quantities
from symreach.results.tube import Tube
from symreach.results.verdict import Certificate, Verdict
from symreach.sets import Bounds, HybridZonotope, bulk
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.paved import Paved
from symreach.system import System

VERSION = 6
MOST_FACTORS = 100_000  # of a set of cells whose matrices are saved beside its pieces
SEARCH_TIME = 2.0  # seconds for the bounds of inputs, and between samples, if not yet asked for
BLOCKS, PARTS = ("Gc", "Gb", "Ac", "Ab"), ("data", "indices", "indptr", "shape")

Entries = Iterator[tuple[str, Any]]
Saved = HybridZonotope | Model | Tube | Bracket | System | Verdict


def _piece_entries(prefix: str, structure: LazySet) -> Entries:
    yield f"{prefix}parts", len(parts := bulk.parts_of(structure) or [])
    for k, part in enumerate(parts):
        if isinstance(part, Paved):
            arrays = {"lower": part.boxes.lo, "upper": part.boxes.hi}
        else:
            arrays = {
                key: getattr(part, key) for key in ("lower", "upper", "centres", "generators")
            }
        yield from ((f"{prefix}part{k}/{key}", array) for key, array in arrays.items())


def _set_entries(prefix: str, given: HybridZonotope) -> Entries:
    yield f"{prefix}names", np.array(given.names or (), dtype=str)
    if bulk.has_cells(given._structure):
        yield from _piece_entries(prefix, given._structure)
        if sum(given._structure.sizes[:2]) > MOST_FACTORS:
            return
    for block in BLOCKS:
        matrix = getattr(given, block)
        yield from ((f"{prefix}{block}_{part}", getattr(matrix, part)) for part in PARTS)
    yield from ((f"{prefix}c", given.c), (f"{prefix}b", given.b))
    if np.any(drift := given._structure.matrices.drift):
        yield f"{prefix}drift", drift


def _model_sets(model: Model) -> dict[str, HybridZonotope]:
    names = [
        "psi",
        *(["theta"] if model._system.law else []),
        *(["phi"] if model._system.law or not model._signature.inputs else []),
    ]
    return {name: getattr(model, name) for name in names}


def _unless_plain(structure: LazySet) -> LazySet | None:
    return None if isinstance(structure, Plain) else structure


def _quantity_entries(prefix: str, quantities: Quantities) -> Entries:
    """Without those that are undefined: a verdict does not need what nothing reads, and a solution
    may end after it has broken a claim."""
    try:
        quantities.find(
            [own for own in quantities.names if own not in quantities.known], SEARCH_TIME
        )
    except DomainError:
        unknown = [name for name in quantities.names if name not in quantities.known]
        for name in unknown if len(unknown) > 1 else ():
            with suppress(DomainError):
                quantities.find([name], SEARCH_TIME / len(unknown))
    if not (names := tuple(name for name in quantities.names if name in quantities.known)):
        return
    lower, upper = np.stack([quantities.known[name] for name in names], axis=-1)
    yield from ((f"{prefix}names", names), (f"{prefix}lower", lower))
    yield f"{prefix}upper", upper
    yield f"{prefix}tight", [name not in quantities.loose for name in names]
    yield f"{prefix}output", [name in (quantities.outputs or ()) for name in names]


def _read_quantities(arrays: Mapping[str, Array], prefix: str) -> Quantities | None:
    if f"{prefix}names" not in arrays:
        return None
    names = arrays[f"{prefix}names"]
    columns = map(Bounds, arrays[f"{prefix}lower"].T, arrays[f"{prefix}upper"].T)
    return Quantities(
        tuple(names.tolist()),
        dict(zip(names.tolist(), columns, strict=True)),
        outputs=tuple(names[arrays[f"{prefix}output"]].tolist()),
        loose=dict.fromkeys(names[~arrays[f"{prefix}tight"]].tolist(), 0.0),
    )


def _bracket_entries(bracket: Bracket) -> Entries:
    yield from (("kind", "bracket"), ("what", bracket._what), ("names", bracket.names))
    yield from (("gap", bracket.gap), ("converged", bracket.converged))
    yield from zip(("domain_lower", "domain_upper"), bracket._domain, strict=True)
    yield from zip(("H", "h"), bracket.halfspaces or (), strict=False)
    yield "input_names", np.array(bracket._input_names, dtype=str)
    yield from (*_set_entries("inner/", bracket.inner), *_set_entries("outer/", bracket.outer))


def _read_bracket(arrays: Mapping[str, Array], inner: Any, outer: Any, policy: Any) -> Bracket:
    names = tuple(arrays["names"].tolist())
    sets = [_read_set(arrays, "inner/", inner), _read_set(arrays, "outer/", outer)]
    domain = Bounds(arrays["domain_lower"], arrays["domain_upper"])
    if any(part.dim != len(names) for part in sets) or np.shape(domain) != (2, len(names)):
        raise FormatError(f"its sets do not all have the dimension {len(names)} of its names.")
    return Bracket(
        sets[0]._structure,
        sets[1]._structure,
        names,
        domain=domain,
        gap=float(arrays["gap"]),
        converged=bool(arrays["converged"]),
        what=str(arrays["what"]),
        policy=policy,
        input_names=tuple(arrays["input_names"].tolist()),
        halfspaces=(arrays["H"], arrays["h"]) if "H" in arrays else None,
    )


def _tube_entries(tube: Tube) -> Entries:
    yield from (("names", tube.names), ("steps", len(tube) - 1))
    yield from zip(("lower", "upper"), tube.bounds(), strict=True)
    yield "tight", tube._bounds is not None
    if tube.gap is not None:
        yield from (("gap", tube.gap), ("converged", tube.converged))
    if tube.conflict is not None:
        yield from (("conflict", tube.conflict), ("faults", np.array(tube._faults, str)))
    yield from zip(("domain_lower", "domain_upper"), tube._domain or (), strict=False)
    if tube.dt is not None:
        yield from (("dt", float(tube.dt)), ("timed", tube._timed))
    yield from _quantity_entries("quantities/", tube._quantities)
    yield from _quantity_entries("between/", tube._between or Quantities())
    for step, part in enumerate(tube):
        yield from _set_entries(f"step{step}/", part)


def _verdict_sets(verdict: Verdict) -> dict[str, HybridZonotope]:
    """Those besides its tube."""
    sets = {"initial/": verdict._asked.problem.initial, "invariant/": verdict.invariant}
    sets |= {
        f"{key}invariant/": own.invariant for key, own in _questions().parts_of(verdict).items()
    }
    return {prefix: own for prefix, own in sets.items() if isinstance(own, HybridZonotope)}


def _questions() -> ModuleType:
    """It brings in the checker's reader, which is slow to import."""
    from symreach.io import questions

    return questions


def _entries(thing: Saved) -> Entries:
    yield from (("format", "symreach"), ("version", VERSION))
    root: Any
    written: dict[str, Any] = {}
    if isinstance(thing, HybridZonotope):
        yield from (("kind", "set"), *(written := dict(_set_entries("", thing))).items())
        root = _unless_plain(thing._structure)
    elif isinstance(thing, System):
        yield from (("kind", "system"), *_questions().system_entries(thing))
        root = None
    elif isinstance(thing, Verdict):
        yield from (
            ("kind", "verdict"),
            *_questions().verdict_entries(thing),
            *_tube_entries(thing.tube),
        )
        for prefix, part in (sets := _verdict_sets(thing)).items():
            written |= dict(_set_entries(prefix, part))
        yield from written.items()
        root = [_unless_plain(part._structure) for part in (*thing.tube, *sets.values())]
    elif isinstance(thing, Bracket):
        yield from (written := dict(_bracket_entries(thing))).items()
        root = [thing.inner._structure, thing.outer._structure, thing._policy]
    elif isinstance(thing, Model):
        yield from (("kind", "model"), ("names", thing._signature.states), ("error", thing.error))
        for name, part in _model_sets(thing).items():
            yield from _set_entries(f"{name}/", part)
        root = thing
    else:
        yield from (("kind", "tube"), *_tube_entries(thing))
        root = [_unless_plain(part._structure) for part in thing]
    pieces = {key: array for key, array in written.items() if re.search(r"\bpart\d+/", key)}
    document, floats, integers = records.encode(root, pieces)
    yield "structure/records", np.frombuffer(json.dumps(document).encode(), dtype=np.uint8)
    yield from (("structure/floats", floats), ("structure/integers", integers))


def _fingerprint(key: str, array: Array) -> bytes:
    return hashlib.sha256(
        f"{key} {array.shape}".encode() + array.astype(array.dtype.newbyteorder("<")).tobytes()
    ).digest()


def _digest(fingerprints: list[bytes]) -> str:
    return hashlib.sha256(b"".join(sorted(fingerprints))).hexdigest()


def write(thing: Saved | Certificate, stream: IO[bytes]) -> None:
    if isinstance(thing, Certificate):
        np.savez_compressed(stream, **thing.entries())  # type: ignore[arg-type]
        return
    fingerprints, size = [], 0
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def put(key: str, array: Array) -> None:
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)

        for key, value in _entries(thing):
            array = np.asarray(value)
            if (size := size + array.nbytes + 256) > MOST_BYTES:
                raise FormatError(
                    f"The file would unpack to over {MOST_BYTES >> 20} MiB. Save fewer steps, "
                    "or single sets."
                )
            put(key, array)
            fingerprints.append(_fingerprint(key, array))
        put("digest", np.array(_digest(fingerprints)))


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member:
        version = npy.read_magic(member)
        shape, _, dtype = (
            npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        )(member)
        if dtype.hasobject:
            raise FormatError(f"{name} holds pickled objects, which are never read.")
        if math.prod(shape) * max(dtype.itemsize, 1) > archive.getinfo(name).file_size:
            raise FormatError(f"{name} claims the shape {shape}, which is more than it holds.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _arrays(stream: IO[bytes]) -> dict[str, Array]:
    with zipfile.ZipFile(stream) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise FormatError(f"it unpacks to more than the limit of {MOST_BYTES >> 20} MiB.")
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if "format.npy" not in names or str(_array(archive, "format.npy")) != "symreach":
            raise FormatError(
                "it was not saved by symreach: it has no array 'format' that says so."
            )
        if not 1 <= (version := int(_array(archive, "version.npy"))) <= VERSION:
            raise FormatError(
                f"it has format version {version}, and this symreach reads up to {VERSION}. "
                "Upgrade symreach."
            )
        return {name.removesuffix(".npy"): _array(archive, name) for name in names}


def _read_set(
    arrays: Mapping[str, Array], prefix: str, structure: LazySet | None
) -> HybridZonotope:
    names = arrays[f"{prefix}names"].tolist() or None
    if f"{prefix}parts" in arrays and f"{prefix}c" not in arrays:
        if structure is None:
            raise FormatError("it holds a set whose arrays have been changed since it was saved.")
        return HybridZonotope._of(structure, None).rename(names)
    Gc, Gb, Ac, Ab = (
        records.checked_csr(*(arrays[f"{prefix}{block}_{part}"] for part in PARTS))
        for block in BLOCKS
    )
    plain = HybridZonotope(Gc, Gb, arrays[f"{prefix}c"], Ac, Ab, arrays[f"{prefix}b"], names=names)
    if (drift := arrays.get(f"{prefix}drift")) is not None:
        if drift.shape != (plain.dim,) or not ((drift >= 0) & (drift < np.inf)).all():
            raise FormatError(f"{prefix}drift is not a distance for each coordinate.")
        plain = plain._of(Plain(replace(plain._structure.matrices, drift=drift)), plain.names)
    if structure is None:
        return plain
    vars(structure)["matrices"] = plain._structure.matrices
    return HybridZonotope._of(structure, plain.names)


def read(stream: IO[bytes], size: int) -> Saved:
    arrays = _arrays(stream)
    kind, digest = str(arrays["kind"]), str(arrays.pop("digest", ""))
    # If another program has changed an array, the structure may no longer describe the matrices.
    intact = digest == _digest([_fingerprint(key, array) for key, array in arrays.items()])
    root = None
    if intact:
        document = json.loads(arrays["structure/records"].tobytes())
        pools = arrays["structure/floats"], arrays["structure/integers"]
        root = records.decode(document, *pools, arrays)
    if kind == "set":
        return _read_set(arrays, "", root)
    if kind == "model" and isinstance(root, Model):
        for name, part in _model_sets(root).items():
            _read_set(arrays, f"{name}/", part._structure)
        return root
    if kind == "bracket" and root is not None:
        return _read_bracket(arrays, *root)
    if kind == "system" and intact:
        return _questions().read_system(arrays)
    if kind == "verdict" and root is not None:
        tube = _read_tube(arrays, root, intact)
        named = sorted(
            int(found[1])
            for key in arrays
            if (found := re.fullmatch(r"named(\d+)/invariant/names", key))
        )
        prefixes = [key for key in ("initial/", "invariant/") if f"{key}names" in arrays]
        others = zip(
            prefixes + [f"named{k}/invariant/" for k in named], root[len(tube) :], strict=True
        )
        sets = {prefix: _read_set(arrays, prefix, structure) for prefix, structure in others}
        return _questions().read_verdict(arrays, tube, sets)
    if kind == "certificate":
        raise FormatError("it is a certificate. Check it with python -m symreach.checker FILE.")
    if kind != "tube":
        raise FormatError(f"it holds a {kind!r} whose arrays have been changed since it was saved.")
    return _read_tube(arrays, root, intact)


def _read_tube(arrays: Mapping[str, Array], root: Any, intact: bool) -> Tube:
    sets = [
        _read_set(arrays, f"step{k}/", root and root[k]) for k in range(int(arrays["steps"]) + 1)
    ]
    names, structures = tuple(arrays["names"].tolist()), [part._structure for part in sets]
    if any(part.dim != len(names) for part in sets):
        raise FormatError(f"its sets do not all have the dimension {len(names)} of its names.")
    if not intact:
        return Tube(structures, names)
    return Tube(
        structures,
        names,
        bounds=Bounds(arrays["lower"], arrays["upper"]) if arrays["tight"] else None,
        gap=arrays.get("gap"),
        dt=float(arrays["dt"]) if "dt" in arrays else None,
        timed=bool(arrays.get("timed", False)),
        quantities=_read_quantities(arrays, "quantities/"),
        between=_read_quantities(arrays, "between/"),
        conflict=int(arrays["conflict"]) if "conflict" in arrays else None,
        faults=tuple(arrays["faults"].tolist()) if "faults" in arrays else (),
        converged=bool(arrays["converged"]) if "converged" in arrays else None,
        domain=Bounds(arrays["domain_lower"], arrays["domain_upper"])
        if "domain_lower" in arrays
        else None,
    )
