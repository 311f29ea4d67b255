"""Summaries in terminals and notebooks."""

import pytest
import sympy as sp
from examples import DOMAIN, START, paper_model, pendulum, x, x2

import symreach as sr
from benchmarks import by_hand
from symreach.solve import LinearProgram


def test_a_system_shows_its_equations():
    latex, text = pendulum()._repr_latex_(), repr(pendulum())
    assert r"{x_{1}}^{+} &= x_{1} + 0.1 x_{2}" in latex and r"u &\in [-20,\ 20]" in latex
    assert "x1⁺ = x1 + 0.1*x2" in text and "input u in [-20, 20]" in text


def test_a_model_shows_its_leaves_errors_and_sizes():
    for shown in (repr(paper_model()), paper_model()._repr_html_()):
        assert all(part in shown for part in ("sin(x1)", "[-4, 4]", "nb=20", "x2: 0.039"))


def test_a_summary_solves_nothing(monkeypatch):
    tube = pendulum().compile(DOMAIN, cells=20).reach(START, 500, check=False)
    things = [tube, tube[500], by_hand.reachable_sets(12)[12], pendulum().reach(START, 12)[12]]
    monkeypatch.setattr(LinearProgram, "maximise", lambda *_: pytest.fail("an LP was solved"))
    assert "500 steps" in repr(tube) and "nb=11500" in repr(tube[500])
    assert all(len(thing._repr_html_()) < 300 for thing in things)
    assert not tube[500]._structure.iteration._sweeps.exact


def test_a_counterexample_is_indexed_by_symbol():
    verdict = pendulum().verify(START, 12, safe=abs(x2) <= 6.48)
    states = verdict.counterexample.states
    assert states[4, x2] == states[x2][4] == states[:, "x2"][4] == states[4, 1]
    assert repr(verdict).startswith("violated: ") and "step 4" in verdict._repr_html_()


def test_names_are_escaped_everywhere():
    odd = sp.Symbol("<script>$\\href{a}$\x1b[2J")
    system, start = sr.System({odd: sp.sin(odd), x: x}), {odd: (0, 1), x: (0, 1)}
    model, verdict = system.compile(start), system.verify(start, 1, safe=odd < 0.5)
    for thing in (model, model.leaves[0], model.psi, system.reach(start, 1), verdict):
        assert "&lt;script&gt;<span>$</span>" in thing._repr_html_()
        assert "<script>" not in thing._repr_html_() and "\x1b" not in repr(thing)
    latex = system._repr_latex_()
    assert "<" not in latex and r"\href" not in latex and "\x1b" not in repr(system)
    assert "$" not in latex[2:-2].replace(r"\$", "")
