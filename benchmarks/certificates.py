"""The cost of certificates beside `verify`, on instances in the form that `competition` reads."""

from __future__ import annotations

import importlib
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.competition import verdict_of
from benchmarks.measure import conclude, table


def row(path: Path) -> list[Any]:
    """Each part runs once, and the checker as a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        file, times = Path(folder) / "proof.npz", [time.perf_counter()]
        verdict = verdict_of(path)
        times.append(time.perf_counter())
        verdict.certify(file)
        times.append(time.perf_counter())
        done = subprocess.run([sys.executable, "-m", "symreach.checker", file], capture_output=True)
        times.append(time.perf_counter())
        seconds = [after - before for before, after in itertools.pairwise(times)]
        return [path.stem, *seconds, file.stat().st_size / 1000, done.returncode]


def main(folder: str, *names: str) -> None:
    paths = sorted(path for name in names or "*" for path in Path(folder).glob(f"{name}.json"))
    importlib.import_module("onnx")  # so that the first instance does not pay for it
    rows = table(["Instance", "verify", "certify", "Check", "kB", "Exit status"], map(row, paths))
    print(f"certify over verify: {geometric_mean(r[2] / r[1] for r in rows):.2g}")
    conclude(
        {
            "Certificates that are not accepted": (sum(bool(r[5]) for r in rows), 0.0),
            "Checking over verify": (geometric_mean(r[3] / r[1] for r in rows), 3.0),
            "Size in kB": (geometric_mean(r[4] for r in rows), 1000.0),
        }
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
