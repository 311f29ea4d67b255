"""Short summaries, as text and as HTML for notebooks."""

from __future__ import annotations

from decimal import ROUND_FLOOR, Context
from html import escape

MOST_ROWS = 30


def printable(text: str) -> str:
    """With line breaks and other control characters spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def rounded_down(bound: float) -> str:
    """To four digits, so that a lower bound stays one."""
    return f"{float(Context(prec=4, rounding=ROUND_FLOOR).create_decimal(bound)):.4g}"


class Summarised:
    """Shows `_summary()`: a headline, and a table whose first row is its heading."""

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        raise NotImplementedError

    def _shown(self) -> tuple[str, list[list[str]]]:
        headline, rows = self._summary()
        if len(rows) > MOST_ROWS:
            rows = [
                *rows[:MOST_ROWS],
                (f"and {len(rows) - MOST_ROWS} more", *[""] * (len(rows[0]) - 1)),
            ]
        return printable(headline), [[printable(cell) for cell in row] for row in rows]

    def __repr__(self) -> str:
        headline, rows = self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([headline, *lines])

    def _repr_html_(self) -> str:
        headline, rows = self._shown()
        lines = [
            "<tr>" + "".join(f"<{tag}>{_html(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
        ]
        table = f"<table>{''.join(lines)}</table>" if lines else ""
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{_html(headline)}</p>{table}</div>'


def _html(text: str) -> str:
    # Jupyter typesets what stands between two dollar signs, unless they are in different tags.
    return escape(text).replace("$", "<span>$</span>")
