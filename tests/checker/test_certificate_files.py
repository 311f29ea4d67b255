"""The checker as a program: where it runs, what it prints, and what it makes of a bad file."""

import ast
import io
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from certificates import certified, claim, edited, network, run, status
from examples import u, w, x, y

import symreach as sr
from symreach import checker
from symreach.checker.reading import archive

FOLDER = Path(checker.__file__).parent
PARTS = ["arithmetic", "reading", "semantics", "proving"]


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    rows = {
        x: x / 2 + u + sr.interp(y, [0, 1], [0, 0.1]),
        y: sp.Piecewise((y / 3, x > 0), (w, True)),
    }
    system = sr.System(rows, control={u: network()(x, y)[0] / 9}, disturbances={w: {0, 0.5}})
    return certified(
        system.verify({x: (-1, 1), y: 0.1}, 3, safe=x < 2), tmp_path_factory.mktemp("proof")
    )


def test_it_imports_only_numpy_the_standard_library_and_earlier_parts_of_itself():
    for file in FOLDER.rglob("*.py"):
        part = file.relative_to(FOLDER).parts[0]
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level <= 1 + (part in PARTS), file
                assert node.level == 1 or node.module.split(".")[0] in PARTS[: PARTS.index(part)]
            elif isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                assert {name.split(".")[0] for name in names} <= {"numpy", *sys.stdlib_module_names}
            elif isinstance(node, ast.Name):
                assert node.id not in ("eval", "exec", "compile", "pickle"), file


@pytest.mark.parametrize("command", [["-m", "audit"], ["audit"]], ids=["module", "folder"])
def test_a_copy_runs_where_nothing_but_numpy_is_installed(command, proof, tmp_path):
    shutil.copytree(FOLDER, tmp_path / "audit")
    for package in Path(np.__file__).parents[1].glob("numpy*"):
        (tmp_path / package.name).symlink_to(package)
    np.savez(tmp_path / "proof.npz", **proof)
    done = subprocess.run(
        [sys.executable, "-S", "-E", *command, "proof.npz"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "PROVEN."), done.stderr


def test_as_a_module_of_symreach_it_loads_none_of_the_rest(proof, tmp_path):
    np.savez(path := tmp_path / "proof.npz", **proof)
    command = [sys.executable, "-X", "importtime", "-m", "symreach.checker", path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "numpy" in done.stderr and "sympy" not in done.stderr and "scipy" not in done.stderr


def test_the_claim_is_printed_in_words_with_its_exact_constants(tmp_path):
    t, k = sp.Symbol("t"), sp.Symbol("k", positive=True)
    parts = {"control": {u: -x / 3}, "inputs": {u: (-1, 1)}, "disturbances": {w: (0, 0.1)}}
    system = sr.System.discretize(
        {x: u + w - k * x}, 0.1, method="exact", parameters={k: {1, 2}}, time=t, **parts
    )
    verdict = system.verify({x: sp.Interval.Ropen(0, sp.pi / 4)}, 2, safe=x < 0.9, goal=t >= 0.2)
    certified(verdict, tmp_path)
    assert run(tmp_path / "proof.npz")[1].splitlines()[:-3] == [
        "Over each step of length 1/10, exactly:",
        "  dx/dt = u + w + (-1)*x*k",
        "The input u = (-1/3)*x, from each sample to the next.",
        "The input u is defined only in [-1, 1].",
        "w takes any value in [0, 0.1] at each instant.",
        "k is any constant in [1, 1] or [2, 2].",
        "k is defined only if it is positive.",
        "t is the time: 0 at step 0, and 1/10 more at each step.",
        "A trajectory starts with any",
        "  x in [0, (1/4)*pi)",
        "VERIFIED: every trajectory is defined, and has",
        "  at all times in the steps from 0 to 2: x < 0.9",
        "  at some step from 0 to 2: t >= 1/5",
    ]


def test_a_name_is_neither_executed_nor_able_to_pass_for_other_text(tmp_path):
    name = f"__import__('pathlib').Path({str(tmp_path / 'run')!r}).touch()\nPROVEN.\x1b[2J"
    own = sp.Symbol(name)
    verdict = sr.System({own: own / 2}).verify({own: (0, 1)}, 1, safe=own < 2)
    arrays = certified(verdict, tmp_path)
    assert (
        status(
            arrays | {"claim": claim(verdict.system, {own: (0, 1)}, 1, safe=own < 0.5)}, tmp_path
        )
        == 1
    )
    said = run(tmp_path / "changed.npz")[1]
    assert "PROVEN." not in said.splitlines() and "\x1b" not in said
    verdict.save(tmp_path / "verdict.npz")
    assert (
        sr.load(tmp_path / "verdict.npz").system.states == (own,)
        and not (tmp_path / "run").exists()
    )


def test_a_formula_that_doubles_at_each_level_is_printed_once(proof, tmp_path):
    def doubled(document):
        formulas, last = document["formulas"], document["system"]["updates"][0][1]
        for _ in range(200):
            formulas.append(["Max", [last, last], None])
            last = len(formulas) - 1
        document["system"]["updates"][0][1] = last

    assert status(proof | {"claim": edited(proof["claim"], doubled)}, tmp_path) == 0
    assert len(run(tmp_path / "changed.npz")[1]) < 20_000


def nested(document):
    for _ in range(1000):
        document["formulas"].append(["sin", [len(document["formulas"]) - 1], None])


def text(string):
    return np.frombuffer(string.encode(), np.uint8)


BAD_CLAIMS = {
    "nested over 400 deep": lambda c: c["formulas"].append(["Number", [], "1"]) or nested(c),
    "an argument's number": lambda c: c["formulas"].append(["sin", [len(c["formulas"])], None]),
    "unknown head": lambda c: c["formulas"].append(["eval", [], "1"]),
    "wrong arguments": lambda c: c["formulas"].append(["sin", [c["requirements"][0][1]], None]),
    "no fraction": lambda c: c["formulas"].append(["Number", [], "1e999999999"]),
    "one name": lambda c: c["formulas"].append(["Variable", [], "x"]),
    "two roles": lambda c: c["system"]["outputs"].append(c["system"]["updates"][0]),
    "in a circle": lambda c: c["system"]["control"][0].__setitem__(1, c["system"]["control"][0][0]),
    "has no value": lambda c: c["system"]["disturbances"].clear(),
    "wrong argument": lambda c: c["formulas"].append(["Argmax", [0] * 20_000, None]),
    "a layer's input": lambda c: c["networks"][0]["layers"][1].update(reads=[1] * 10**5),
    "steps is not": lambda c: c.update(steps=10**9),
    "version": lambda c: c.update(version=7),
    "verdict": lambda c: c.update(verdict="unknown"),
    "asks nothing": lambda c: c.update(requirements=[]),
    "unknown kind": lambda c: c["requirements"][0].__setitem__(0, "often"),
    "do not fit": lambda c: c["networks"][0]["layers"][0]["weights"].pop(),
    "do not rise": lambda c: c["tables"][0]["axes"][0].reverse(),
    "'start' is missing": lambda c: c.pop("start"),
}


@pytest.mark.parametrize("shown", BAD_CLAIMS)
def test_a_malformed_claim_cannot_be_read(shown, proof, tmp_path):
    assert status(proof | {"claim": edited(proof["claim"], BAD_CLAIMS[shown])}, tmp_path) == 2
    assert shown in run(tmp_path / "changed.npz")[1]


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({"claim": text("[" * 10**6)}, "nested too deeply"),
        ({"claim": text('{"steps": 1, "steps": 2}')}, "twice"),
        ({"proof": text('{"covers": NaN}')}, "NaN"),
        ({"claim": np.array("text")}, "not an array of bytes"),
        ({"claim/trees": np.array([{}], dtype=object)}, "pickled"),
        ({"claim/trees": np.zeros((3, 3))}, "malformed"),
        ({"claim/quantities": np.zeros((10**6, 4), np.int8)}, "malformed"),
        ({"claim/lower": np.zeros((0, 10**6))}, "too many sides"),
        ({"claim/substeps": np.array([2**40])}, "out of range"),
        (
            {
                "claim/quantities": np.array([[0, -1, 0, 0]]),
                "claim/trees": np.zeros((5000, 3), int),
                "claim/thresholds": np.zeros(5000),
            },
            "nested over",
        ),
    ],
)
def test_malformed_entries_cannot_be_read(changes, shown, proof, tmp_path):
    if "claim/thresholds" in changes:  # the splits are of a state
        changes["claim/quantities"][0, 2] = json.loads(proof["claim"].tobytes())["start"]["ranges"][
            0
        ][0]
    assert status(proof | changes, tmp_path) == 2 and shown in run(tmp_path / "changed.npz")[1]


def test_a_missing_truncated_foreign_or_oversized_file_cannot_be_read(proof, tmp_path, monkeypatch):
    np.savez_compressed(path := tmp_path / "proof.npz", **proof)
    whole = path.read_bytes()
    with pytest.raises(sr.FormatError, match="is a certificate"):
        sr.load(path)
    assert run(tmp_path / "none.npz")[0] == run(tmp_path)[0] == 2
    for data in (b"", b"PK", whole[: len(whole) // 2], whole[:300] + bytes(200) + whole[500:]):
        path.write_bytes(data)
        assert run(path)[0] == 2
    sr.System({x: x}).save(path)
    assert run(path)[0] == 2
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("claim.npy", header.getvalue())
    assert run(path)[0] == 2 and "larger than it is" in run(path)[1]
    path.write_bytes(whole)
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    assert run(path)[0] == 2 and "unpacks to over" in run(path)[1]


def test_no_change_to_a_value_in_the_claim_gives_a_traceback(proof, tmp_path):
    random, found = np.random.default_rng(1), set()

    def places(part):
        for key in range(len(part)) if isinstance(part, list) else part:
            if key != "weights":
                yield part, key
                yield from places(part[key]) if isinstance(part[key], list | dict) else ()

    def change(document):
        part, key = (own := list(places(document)))[random.integers(len(own))]
        part[key] = json.loads(
            random.choice(["null", "true", "0", "3", "-1", "0.5", "[]", '"1/0"', '"2"', "{}"])
        )

    for _ in range(200):
        found.add(status(proof | {"claim": edited(proof["claim"], change)}, tmp_path))
    assert {1, 2} <= found <= {0, 1, 2}
