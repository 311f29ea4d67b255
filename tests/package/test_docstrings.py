"""`help()` is enough to use any public name."""

import doctest
import inspect
import re
from functools import cached_property

import numpy as np
import pytest
import sympy as sp
from public import parameters, surface

import symreach as sr

SURFACE = surface()
# An operator needs only a line of its own; its class shows how it is used.
NAMED = {n: m for n, m in SURFACE.items() if m and ("__" not in n or n.endswith("__call__"))}
SHOWN = [name for name, member in NAMED.items() if callable(member)]


def entries(member, heading):
    """The names that a section of its docstring explains."""
    text = inspect.cleandoc(member.__doc__ or "")
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", text, re.MULTILINE | re.DOTALL)
    lines = re.findall(r"^(\S.*)\n    \S", section[1], re.MULTILINE) if section else []
    return {name.lstrip("*") for line in lines for name in line.split(", ")}


def test_everything_has_a_docstring():
    assert not [name for name, member in NAMED.items() if not member.__doc__]


def test_a_docstring_explains_exactly_the_arguments():
    wrong = {
        name: entries(member, "Parameters") ^ {p.name for p in parameters(name, member) or []}
        for name, member in NAMED.items()
    }
    assert not {name: names for name, names in wrong.items() if names}


def test_a_docstring_explains_the_result():
    functions = {name: m for name, m in NAMED.items() if inspect.isfunction(m)}
    giving = [name for name, m in functions.items() if m.__annotations__["return"] != "None"]
    assert not [name for name in giving if not entries(functions[name], "Returns")]


def test_a_class_explains_its_attributes():
    plain = [name.split(".") for name, member in SURFACE.items() if member is None]
    assert not [(a, b) for a, b in plain if b not in entries(SURFACE[a], "Attributes")]


def test_no_argument_or_result_is_typed_any():
    vague = []
    for name, member in SURFACE.items():
        if isinstance(member, property | cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if (given := parameters(name, member)) is not None:
            hints = {p.name: p.annotation for p in given}
            hints["return"] = inspect.signature(member).return_annotation
            vague += [(name, k) for k, v in hints.items() if re.search(r"\b(Any|_empty)\b", str(v))]
    assert not vague


@pytest.mark.parametrize("name", SHOWN)
def test_an_example_prints_what_is_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("symreach.model.custom.USER_FUNCTIONS", registered := {})
    monkeypatch.setattr("symreach.model.reader.USER_FUNCTIONS", registered)
    scope = {"sr": sr, "sp": sp, "np": np}
    session = doctest.DocTestParser().get_doctest(NAMED[name].__doc__, scope, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(session)
    assert outcome.attempted
    assert not outcome.failed
