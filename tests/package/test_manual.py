"""The code in the README, the docs and the notebooks runs, and their links lead somewhere."""

import doctest
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import symreach as sr

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("symreach.model.custom.USER_FUNCTIONS", registered := {})
    monkeypatch.setattr("symreach.model.reader.USER_FUNCTIONS", registered)
    scope, runner = {}, doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(compile(code, page.name, "exec"), scope)
            printed = capsys.readouterr().out.splitlines()
            assert all(word in printed for word in re.findall(r"print\(.*\)  # (\w+)\n", code))
        else:
            session = doctest.DocTestParser().get_doctest(code, scope, page.name, None, 0)
            assert not runner.run(session, clear_globs=False).failed
            scope = session.globs


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_manual_names_everything_public():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    classes = (sr.HybridZonotope, sr.System, sr.Model, sr.Verdict, sr.Network, sr.Bracket)
    members = [m for kind in (*classes, sr.Observer) for m in dir(kind) if not m.startswith("_")]
    assert not [word for word in (*sr.__all__, *members) if not re.search(rf"\b{word}\b", manual)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs_without_warnings(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert path.stat().st_size < 400_000
    assert any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("page", ["architecture.md", "extending.md"])
def test_the_files_that_a_page_names_exist(page):
    files = {f"/{f.relative_to(ROOT).as_posix()}" for f in ROOT.glob("[st]*/**/*.py")}
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / page).read_text("utf-8"))
    assert named
    assert not [path for path in named if not any(f.endswith(f"/{path}") for f in files)]
