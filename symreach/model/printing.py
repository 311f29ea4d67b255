"""Trees as text for messages, in the way that SymPy prints the same formula."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from symreach.model.expressions import Expr

RELATION, JUNCTION, SUM, PRODUCT, POWER, ATOM = range(6)  # how tightly each binds
SIGNS = {"And": " & ", "Or": " | ", "Xor": " ^ "}
SHOWN_ENTRIES = 6


def text_of(tree: Expr) -> str:
    return _printed(tree)[0]


def _within(tree: Expr, binding: int) -> str:
    text, own = _printed(tree)
    return text if own > binding else f"({text})"


def _listed(trees: tuple[Expr, ...]) -> str:
    return ", ".join(map(text_of, trees))


def _printed(tree: Expr) -> tuple[str, int]:
    head, args = tree.head, tree.args
    if (value := tree.value) is not None:
        is_double = value.denominator > 2**32 and float(value) == value  # such as a set's limit
        text = f"{float(value):.15g}" if head == "Float" or is_double else str(value)
        return text, SUM if value < 0 else PRODUCT if "/" in text else ATOM
    if head in ("Add", "Mul", "Pow"):
        return {"Add": _sum, "Mul": _product, "Pow": _power}[head](tree)
    if head in ("<", "<=", ">", ">="):
        return f"{text_of(args[0])} {head} {text_of(args[1])}", RELATION
    if head in SIGNS and args:
        return SIGNS[head].join(_within(part, JUNCTION) for part in args), JUNCTION
    return _printed(args[0]) if head == "Assumed" else (_atom(tree), ATOM)


def _atom(tree: Expr) -> str:
    head, args, data = tree.head, tree.args, tree.data
    match head:
        case "Variable" | "Refused" | "Constant":
            return data if isinstance(data, str) else data[0]
        case "And" | "Or" | "Undefined":
            return {"And": "True", "Or": "False", "Undefined": "nan"}[head]
        case "Not":
            return f"~{_within(args[0], POWER)}"
        case "Piecewise":
            return f"Piecewise({', '.join(f'({_listed(case)})' for case in tree.cases)})"
        case "Heaviside" if args[1].value == Fraction(1, 2):
            return f"Heaviside({text_of(args[0])})"
        case "Argmax":
            return f"argmax([{_listed(args)}])"
        case "Entry" if len(args) > SHOWN_ENTRIES + 1:
            return f"[{_listed(args[1:4])}, ..., {text_of(args[-1])}][{text_of(args[0])}]"
        case "Entry":
            return f"[{_listed(args[1:])}][{text_of(args[0])}]"
        case "Table":
            return f"interp({_listed(args)}, {data.summary})"
        case "Network":
            return f"net({_listed(args)})[{data[1]}]"
        case "Always" | "Eventually" | "Until":
            first, last = (f"{float(x.data):.15g}" if x.head == "Number" else x for x in args[-2:])
            time = last if args[-2].value == 0 else f"({first}, {last})"
            return f"{head.lower()}({_listed(args[:-2])}, {time})"
        case "Registered":
            head = data[0].name
    return f"{ {'==': 'Eq', '!=': 'Ne'}.get(head, head) }({_listed(args)})"


def _sum(tree: Expr) -> tuple[str, int]:
    """By name, with numbers last, but as in 1 - x."""
    texts = [_within(term, JUNCTION) for term in tree.args if term.variables]
    texts.sort(key=lambda text: ("(" in text, text.lstrip("-0123456789.*")))
    numbers = [_within(term, JUNCTION) for term in tree.args if not term.variables]
    leads = len(texts) == len(numbers) == 1 and texts[0][0] == "-" != numbers[0][0]
    return " + ".join(numbers + texts if leads else texts + numbers).replace("+ -", "- "), SUM


def _product(tree: Expr) -> tuple[str, int]:
    above, below, sign = list[str](), list[str](), 1
    for factor in sorted(tree.args, key=lambda factor: factor.value is None):
        exponent = factor.args[1].value if factor.head == "Pow" else None
        if (value := factor.value) is not None:
            sign *= -1 if value < 0 else 1
            top, _, bottom = text_of(factor).lstrip("-").partition("/")
            above += [top] * (top != "1")
            below += [bottom] * bool(bottom)
        elif exponent is not None and exponent < 0 and factor.args[1].head == "Number":
            below.append(_raised(factor.args[0], -exponent))
        else:
            above.append(_within(factor, SUM))
    divisor = f"/({'*'.join(below)})" if len(below) > 1 else "".join(f"/{text}" for text in below)
    return "-" * (sign < 0) + ("*".join(above) or "1") + divisor, PRODUCT


def _power(tree: Expr) -> tuple[str, int]:
    base, exponent = tree.args
    if exponent.head != "Number":
        return f"{_within(base, POWER)}**{_within(exponent, POWER)}", POWER
    if exponent.data in (-1, Fraction(-1, 2)):
        return f"1/{_raised(base, -exponent.data)}", PRODUCT
    return _raised(base, exponent.data), ATOM if exponent.data == Fraction(1, 2) else POWER


def _raised(base: Expr, exponent: Fraction) -> str:
    if exponent == 1:
        return _within(base, PRODUCT)
    if exponent == Fraction(1, 2):
        return f"sqrt({text_of(base)})"
    is_plain = exponent >= 0 and exponent.denominator == 1
    return _within(base, POWER) + (f"**{exponent}" if is_plain else f"**({exponent})")
