"""A progress bar for long searches, in terminals and notebooks."""

from __future__ import annotations

import math
import sys
import time
import warnings
from typing import Any

DELAY = 1.0  # seconds before a bar appears unasked


class Progress:
    """The bar fills as the worst gap falls to the tolerance, on a log scale."""

    def __init__(self, wanted: bool | None) -> None:
        monitored = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._from = time.monotonic() + (
            0.0 if wanted else DELAY if wanted is None and monitored else math.inf
        )
        self._bar: Any = None
        self._first = 0.0

    def __enter__(self) -> Progress:
        self.show(math.inf, 0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, gap: float, regions: int) -> None:
        distance = math.log(max(gap, 1.0))
        if math.isfinite(distance):
            self._first = max(self._first, distance)
        share = max(0.0, 1 - distance / self._first) if self._first else 0.0
        self._draw(share, f"{regions:,} regions, gap {gap:.3g} × tolerance")

    def count(self, done: int, steps: int) -> None:
        self._draw(done / steps, f"step {done:,} of {steps:,}")

    def pieces(self, tried: int, still_open: int) -> None:
        self._draw(
            1 - 2 * still_open / max(tried + 1, 2 * still_open),
            f"{tried:,} pieces, {still_open:,} open",
        )

    def _draw(self, share: float, text: str) -> None:
        if time.monotonic() < self._from:
            return
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, tqdm says it will use text
                from tqdm.auto import tqdm

            self._bar = tqdm(
                total=100,
                desc="refining",
                leave=False,
                bar_format="{l_bar}{bar}| {elapsed}{postfix}",
            )
        self._bar.n = round(100 * share)
        self._bar.set_postfix_str(text)
