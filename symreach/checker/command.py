"""The command line."""

from __future__ import annotations

import argparse
import hashlib
import sys
from collections.abc import Sequence

from .check import check, read
from .reading.archive import UnprovenError, UnreadableError, arrays_of, carefully
from .reading.words import words

PROVEN, UNPROVEN, UNREADABLE = 0, 1, 2


def _plain(text: object) -> str:
    """What a file has put in a message cannot move the cursor, or begin a line."""
    return str(text).encode("unicode_escape").decode()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="checker",
        description="Prints the claim of a symreach certificate, and checks its proof.",
        epilog="Exit status 0 if it is proven, 1 if not, and 2 if the file cannot be read.",
    )
    parser.add_argument("file", help="a .npz file from Verdict.certify")
    file = parser.parse_args(arguments).file
    try:
        arrays = carefully(arrays_of, file)
        claim, proof = read(arrays)
        print(carefully(words, claim))
        print(
            f"The SHA-256 of this claim is {hashlib.sha256(arrays['claim']).hexdigest()}.",
            flush=True,
        )
        check(claim, proof)
    except (UnreadableError, RecursionError) as error:
        print(f"{_plain(file)} cannot be read as a certificate: {_plain(error)}", file=sys.stderr)
        return UNREADABLE
    except (UnprovenError, MemoryError, ArithmeticError) as error:
        print(f"NOT PROVEN: {_plain(error) or 'there is not enough memory'}.")
        return UNPROVEN
    print("PROVEN.")
    return PROVEN
