"""The exact flow against one RK4 step, on ARCH-COMP instances read from a folder.

The instances and their networks are not part of this project. Each is a JSON file with `rates` or
`dynamics`, `period`, `steps`, `initial`, `expected`, and any of `networks`, `control`,
`disturbances`, `safe` and `goal`; the networks lie in `networks` beside the folder. Its formulas
are executed, so use only files that you trust.
"""

from __future__ import annotations

import importlib
import json
import statistics
import sys
from functools import partial
from pathlib import Path
from typing import Any

import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, table, timed

SECONDS = 120


def verdict_of(path: Path, method: str = "exact") -> sr.Verdict:
    data = json.loads(path.read_text())

    def part(key: str) -> dict[Any, Any]:
        return {sp.Symbol(name): sp.sympify(value) for name, value in data.get(key, {}).items()}

    laws = part("control")
    for network in data.get("networks", []):
        loaded = sr.Network.load(path.parents[1] / "networks" / network["file"])
        laws |= zip(
            sp.symbols(network["outputs"]), loaded(*sp.sympify(network["inputs"])), strict=True
        )
    given = {"control": laws, "disturbances": part("disturbances"), "time": sp.Symbol("t")}
    if "rates" in data:
        system = sr.System.discretize(part("rates"), data["period"], method=method, **given)
    else:
        system = sr.System(part("dynamics"), dt=data["period"], **given)
    claims = {key: sp.sympify(data[key]) for key in ("safe", "goal") if key in data}
    return system.verify(part("initial"), data["steps"], time_limit=SECONDS, **claims)


def decide(path: Path, method: str) -> str:
    try:
        return verdict_of(path, method).status
    except sr.DomainError:  # as when RK4 is unstable
        return "undefined"


def row(path: Path) -> list[Any]:
    (exact_time, exact), (rk4_time, rk4) = (
        timed(partial(decide, path, method)) for method in ("exact", "rk4")
    )
    return [path.stem, json.loads(path.read_text())["expected"], exact, exact_time, rk4, rk4_time]


def main(folder: str, *names: str) -> None:
    paths = sorted(path for name in names or "*" for path in Path(folder).glob(f"{name}.json"))
    flows = [path for path in paths if "rates" in json.loads(path.read_text())]
    importlib.import_module("onnx")  # so that the first instance does not pay for it
    rows = table(["Instance", "Expected", "Exact", "Seconds", "RK4", "Seconds"], map(row, flows))
    ratios = [r[3] / r[5] for r in rows if r[2] == r[4] != "unknown"]
    conclude(
        {
            "Verdicts that are not the expected": (sum(r[1] != r[2] for r in rows), 0.0),
            "Time over RK4's, where both decide alike": (statistics.geometric_mean(ratios), 3.0),
        }
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
