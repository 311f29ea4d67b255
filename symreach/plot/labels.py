"""Names as Matplotlib shows them. Only markup that is written here reaches its parser."""

from __future__ import annotations

import re

from symreach.common.display import printable

GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|varepsilon|vartheta|varphi|"
    "Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
MATHEMATICAL = re.compile(
    rf"(?:\\?(?P<greek>{GREEK})|(?P<letter>[A-Za-zα-ω]))"
    r"(?:(?P<index>[0-9]+)|_(?!d?dot\b)(?P<word>[A-Za-z0-9]+)|_\{(?P<braced>[A-Za-z0-9,]+)\})?"
    r"(?:_(?P<dots>d?dot))?(?P<primes>'{0,3})"
)


def text(name: str) -> str:
    """So that Matplotlib shows it as it is, in a legend too."""
    escaped = printable(name).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def is_letter(name: str) -> bool:
    """Such a name needs only italics to match those that `typeset` marks up."""
    return len(name) == 1 and name.isalpha()


def typeset(name: str) -> str:
    """A letter or a Greek name with a subscript, dots or primes as mathematics; others as text."""
    parts = MATHEMATICAL.fullmatch(name)
    if not parts or is_letter(name):
        return text(name)
    markup = parts["letter"] or rf"\{parts['greek']}"
    if parts["dots"]:
        markup = rf"\{parts['dots']}{{{markup}}}"
    if below := parts["index"] or parts["word"] or parts["braced"]:
        if re.fullmatch(GREEK, below):
            below = rf"\{below}"
        elif len(below) > 1 and not below.isdigit():
            below = rf"\mathrm{{{below}}}"
        markup += f"_{{{below}}}"
    return f"${markup}{parts['primes']}$"
