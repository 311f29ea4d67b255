"""Says, in the picture and to the caller, that a limit changed what is drawn."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

from symreach.errors import LooseResultWarning

COVER = "coarse cover: may be larger than the set"


def mark(ax: Any, note: str) -> None:
    """A line in the top left corner. Each note shows once."""
    notes = [text.get_text() for text in ax.texts if text.get_gid() == "note"]
    if note not in notes:
        ax.annotate(
            note,
            (0, 1),
            xycoords="axes fraction",
            xytext=(4, -4 - 14 * len(notes)),
            textcoords="offset points",
            verticalalignment="top",
            color="firebrick",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "firebrick", "alpha": 0.85, "pad": 2},
            gid="note",
            zorder=1000,
        )


def warn(message: str) -> None:
    """At the line that asked for the picture, however many calls lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("symreach", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LooseResultWarning, stacklevel=level)


def flag_cover(ax: Any, subject: str) -> None:
    mark(ax, COVER)
    warn(
        f"Not every piece of {subject} could be drawn within a picture's limits, so it shows a "
        "coarse cover, which may be much larger. `contains` and `bounds` answer for the set itself."
    )
