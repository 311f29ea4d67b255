"""`python -m symreach demo`: the paper's pendulum, from its formulas to a file and a picture."""

from __future__ import annotations

import argparse
import sys

import sympy as sp

import symreach as sr


def demo() -> None:
    from matplotlib.figure import Figure

    x1, x2, u = sp.symbols("x1 x2 u")
    system = sr.System(
        {x1: x1 + 0.1 * x2, x2: sp.sin(x1) + x2 + 0.1 * u},
        control={u: sr.saturate(-17.60 * x1 - 5.61 * x2, -20, 20)},
        inputs={u: (-20, 20)},
    )
    model = system.compile({x1: (-4, 4), x2: (-8, 8)}, cells=20, error="uniform")
    tube = model.reach({x1: (-sp.pi, sp.pi), x2: (-0.1, 0.1)}, 12)
    print("step" + "".join(f"{name + end:>10}" for name in tube.names for end in (" min", " max")))
    for step, (lower, upper) in enumerate(zip(*tube.bounds(), strict=True)):
        print(
            f"{step:4}"
            + "".join(f"{low:10.4f}{high:10.4f}" for low, high in zip(lower, upper, strict=True))
        )
    tube.save("pendulum.npz")
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    tube.plot(ax=figure.add_subplot())
    figure.savefig("pendulum.png", dpi=110)
    print("Wrote pendulum.npz and pendulum.png")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m symreach", description=sr.__doc__)
    parser.add_argument(
        "command", choices=["demo"], help="demo: write pendulum.npz and pendulum.png in this folder"
    )
    parser.parse_args()
    try:
        demo()
    except OSError as error:
        sys.exit(f"The demo could not write its files: {error}")


if __name__ == "__main__":
    main()
