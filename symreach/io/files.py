"""Chooses the format, writes atomically, and turns any fault in a file into a FormatError."""

from __future__ import annotations

import os
import pathlib
import secrets
from typing import Any

from symreach.common import hooks
from symreach.errors import FormatError
from symreach.io import matlab, npz, zonoopt_json
from symreach.results.bracket import Bracket
from symreach.results.model import Model
from symreach.results.tube import Tube
from symreach.results.verdict import Certificate, Verdict
from symreach.sets import HybridZonotope
from symreach.system import System

FORMATS: dict[str, Any] = {".npz": npz, ".json": zonoopt_json, ".mat": matlab}


def _format_of(file: pathlib.Path) -> Any:
    if file.suffix.lower() not in FORMATS:
        raise FormatError(f"{file} must end in one of {', '.join(FORMATS)}.")
    return FORMATS[file.suffix.lower()]


@hooks.write.register(HybridZonotope)
@hooks.write.register(Model)
@hooks.write.register(Tube)
@hooks.write.register(Bracket)
@hooks.write.register(System)
@hooks.write.register(Verdict)
@hooks.write.register(Certificate)
def save(thing: npz.Saved | Certificate, path: hooks.Path) -> None:
    """The file is replaced only once the new one is whole."""
    writer, file = _format_of(pathlib.Path(path)), pathlib.Path(os.path.realpath(path))
    if writer is not npz and not isinstance(thing, HybridZonotope):
        kind = "certificate" if isinstance(thing, Certificate) else type(thing).__name__
        others = ", or save its sets one by one" * isinstance(thing, Model | Tube | Bracket)
        raise FormatError(f"{path} can hold only one set. Save a {kind} as .npz{others}.")
    if not file.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {file.parent} to save {file.name} in.")
    draft = file.with_name(f".symreach-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            writer.write(thing, stream)
            stream.flush()
            os.fsync(stream.fileno())
        if file.is_file():
            draft.chmod(file.stat().st_mode)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def load(path: hooks.Path) -> HybridZonotope | Model | Tube | Bracket | System | Verdict:
    """Read what a `save` method wrote, or a set from ZonoOpt or zonoLAB.

    Parameters
    ----------
    path
        A .npz, .json or .mat file. Nothing in it is executed.

    Returns
    -------
    HybridZonotope, Model, Tube, Bracket, System or Verdict
        As it was saved. Only .npz holds more than one set.

    Raises
    ------
    FormatError
        If the file is damaged, too large, of another kind or of a newer version; or if a system
        uses a function that has not been registered again.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> sr.box({"x": (0, 1)}).save("bar.npz")
    >>> sr.load("bar.npz").names
    ('x',)
    """
    file = pathlib.Path(path)
    reader = _format_of(file)
    with open(file, "rb") as stream:
        try:
            return reader.read(stream, os.fstat(stream.fileno()).st_size)
        except FormatError as error:
            raise FormatError(f"{file}: {error}") from None
        except Exception as error:  # zipfile, NumPy, json and SciPy each raise many kinds
            detail = (
                f"{error} is missing"
                if isinstance(error, KeyError)
                else str(error) or type(error).__name__
            )
            raise FormatError(
                f"{file} is damaged or not a {file.suffix} file that symreach reads: {detail}"
            ) from None
