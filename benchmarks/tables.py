"""Building and compiling a model with a table of 100 points, and of 1,000."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, table, timed

METHODS = ("linear", "previous")


def row(method: Any, count: int) -> list[Any]:
    x, points = sp.Symbol("x"), np.linspace(-2, 2, count)

    def build() -> Any:
        law = sr.interp(x, points, np.sin(3 * points), method)
        return sr.System({x: 0.5 * x + 0.3 * law}).compile({x: (-2, 2)}).psi.Ab

    seconds, binaries = timed(build, 5)
    return [method, count, binaries.shape[1], seconds]


def main() -> None:
    rows = table(
        ["Method", "Points", "nb", "Seconds"],
        (row(method, count) for method in METHODS for count in (100, 1000)),
    )
    conclude(
        {
            f"time for 1,000 points, over that for 100 ({short[0]})": (long[3] / short[3], 15)
            for short, long in zip(rows[::2], rows[1::2], strict=True)
        }
    )


if __name__ == "__main__":
    main()
