"""What a Bracket says, answers, draws and saves."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from matplotlib.colors import to_rgb
from pavings import MODES, bracket_of, random_bracket, random_tree

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.io import npz, records
from symreach.plot.brackets import INNER, OUTSIDE, UNDECIDED
from symreach.sets.paved import Paved
from symreach.sets.polyhedra import cut_box
from symreach.sets.unions import ZonotopeUnion

pytestmark = pytest.mark.slow

x, y, z = sp.symbols("x y z")


def example(dim=2, **more):
    return random_bracket(np.random.default_rng(dim), dim, **more)


def all_and_nothing():
    tree = random_tree(np.random.default_rng(0), 2, 3)
    return Paved(tree, tree.first < 0), Paved(tree, tree.first >= 0)


def diamond():
    H = np.array([[a, b, c] for a in (-1.0, 1.0) for b in (-1, 1) for c in (-1, 1)])
    exact = cut_box(-np.ones(3), np.ones(3), (H, np.ones(8)))
    return bracket_of(exact, exact, gap=0.0, halfspaces=(H, np.ones(8)))


def test_the_summary_says_what_is_known():
    whole, nothing = all_and_nothing()
    assert "Basin over (x, y): 25 % undecided, converged" in repr(example())
    assert "not converged" in example(converged=False)._repr_html_()
    assert "empty. It is proven that no state belongs" in repr(bracket_of(nothing, nothing))
    unproven = repr(bracket_of(nothing, whole))
    assert "no state is proven to belong" in unproven and "[-1, 1]" in unproven
    assert "exact, a polytope of 8 half-spaces" in repr(diamond())
    with pytest.raises(TypeError, match=r"bracket\.inner"):
        _ = [0, 0] in example()


class Policy:
    """From x to x + 1, or y alone."""

    def inputs(self, state):
        return ZonotopeUnion.of_boxes(Interval(state[:, None], state[:, None] + [[1], [0]]))


def test_inputs_reads_a_state_in_any_form_and_makes_its_policy_once():
    made = []
    bracket = example(policy=lambda: made.append(1) or Policy(), input_names=("u",))
    assert repr(bracket) and not made
    for state in ([0, -2], np.array([0.0, -2.0]), {y: -2, "x": 0}):
        allowed = bracket.inputs(state)
        assert allowed.names == ("u",)
        nearest = [allowed.nearest([wanted])[0] for wanted in (-1.5, -0.5, 0.25, 7)]
        assert nearest == [-2, 0, 0.25, 1]
    assert made == [1]
    unused = example(policy=lambda: Policy(), input_names=("u",))
    assert [3] in pickle.loads(pickle.dumps(unused)).inputs([0, 3])


@pytest.mark.parametrize(
    ("state", "shown"),
    [
        ([0], "1 entries, but 2"),
        ([0, np.nan], "NaN"),
        ("ab", "real numbers"),
        ({x: 0}, "no value for y"),
        ({x: 0, y: 0, z: 0}, "value for z"),
        ({x: (0, 1), y: 0}, "must be a vector"),
    ],
)
def test_a_bad_state_is_a_model_error(state, shown):
    with pytest.raises(sr.ModelError, match=shown):
        example(policy=Policy(), input_names=("u",)).inputs(state)


def test_a_safety_filter_keeps_a_safe_input_and_never_rounds_past_the_limits():
    bracket = sr.load(Path(__file__).parents[1] / "saved/v3-bracket.npz")
    assert bracket.inputs([0, 0]).nearest([0.3]) == 0.3
    for state in bracket.inner.sample(30, seed=0):
        assert all(abs(bracket.inputs(state).nearest([wanted])) <= 1 for wanted in (-5, 5))
    assert bracket.inputs([1, 2]).is_empty()


def test_there_are_no_inputs_without_a_free_input():
    with pytest.raises(sr.ModelError, match="no free input"):
        example().inputs([0, 0])


def colours_at(ax, places):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    columns, rows = ax.transData.transform(places).astype(int).T
    return pixels[rows, columns]


@pytest.mark.parametrize(
    ("make", "shown", "at", "title"),
    [
        (lambda: example(1, count=2), [0], {}, "basin"),
        (example, [1, 0], {}, "basin"),
        (lambda: example(3, count=200), [0, 2], {1: 0.3}, "basin at y = 0.3"),
        (lambda: example(4, count=400), [0, 1], {2: 0.1, 3: -0.2}, "basin at z = 0.1, w = -0.2"),
        (lambda: example(3, count=0, listed=True), [0, 1], {2: 0.5}, "basin at z = 0.5"),
        (diamond, [0, 1], {2: 0.25}, "basin at z = 0.25"),
    ],
)
def test_each_pixel_has_the_colour_of_its_state(make, shown, at, title):
    bracket, random = make(), np.random.default_rng(0)
    ax = bracket.plot(shown, at=at)
    assert ax.get_title() == title and ax.get_xlabel() == bracket.names[shown[0]]
    points = np.tile([at.get(k, 0.0) for k in range(len(bracket.names))], (1500, 1))
    points[:, shown] = random.uniform(-0.97, 0.97, (1500, len(shown)))

    def kinds(where):
        return np.where(bracket.inner.contains(where), 2, bracket.outer.contains(where))

    clear = np.ones(len(points), dtype=bool)  # of edges between colours, but not between cells
    for shift in random.uniform(-0.015, 0.015, (30, len(shown))):
        clear &= kinds(points + shift @ np.eye(points.shape[1])[shown]) == kinds(points)
    places = np.pad(points[:, shown], ((0, 0), (0, 2 - len(shown))))
    expected = np.array(list(map(to_rgb, (OUTSIDE, UNDECIDED, INNER))))[kinds(points)]
    right = np.abs(colours_at(ax, places) - expected).max(axis=1) < 0.02
    assert clear.sum() > 500 and right[clear].mean() > 0.995


def test_a_picture_has_a_legend_a_slice_that_exists_and_a_mark_if_loose():
    ax = example(3, count=0, listed=True, converged=False).plot()
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["inner", "undecided", "outside"]
    assert ax.get_title() == "basin at z = 0.25"
    assert "not converged" in ax.get_legend().get_title().get_text()
    assert not example().plot().get_legend().get_title().get_text()
    assert example(2, count=0, listed=True).plot().get_yticks().tolist() == MODES.tolist()
    nothing = all_and_nothing()[1]
    ax = bracket_of(nothing, nothing).plot()
    assert colours_at(ax, [[0, 0]])[0] == pytest.approx(to_rgb(OUTSIDE), abs=0.01)


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"coordinates": [x, y, z]}, "one or two"),
        ({"coordinates": [x, y], "at": {x: 0}}, "twice"),
        ({"at": {z: 3}}, "outside its domain"),
        ({"at": {"q": 0}}, "no coordinate"),
        ({"at": {z: np.nan}}, "NaN"),
        ({"at": 0.5}, "at must be"),
    ],
)
def test_a_bad_slice_is_a_model_error(options, shown):
    with pytest.raises(sr.ModelError, match=shown):
        example(3).plot(**options)


@pytest.mark.parametrize("most_factors", [0, npz.MOST_FACTORS])
def test_a_bracket_and_its_sets_come_back_as_they_were(most_factors, tmp_path, monkeypatch):
    monkeypatch.setattr(npz, "MOST_FACTORS", most_factors)
    path, (whole, nothing) = tmp_path / "bracket.npz", all_and_nothing()
    for bracket in (example(3, converged=False), diamond(), bracket_of(nothing, whole)):
        points = np.random.default_rng(0).uniform(-1, 1, (300, len(bracket.names)))
        bracket.save(path)
        loaded = sr.load(path)
        assert repr(loaded) == repr(bracket) and loaded.gap == bracket.gap
        np.testing.assert_equal(loaded.halfspaces, bracket.halfspaces)
        bracket.inner.save(path)
        pairs = (loaded.outer, bracket.outer), (loaded.inner, bracket.inner)
        for found, given in (*pairs, (sr.load(path), bracket.inner)):
            assert np.array_equal(found.contains(points), given.contains(points))
            assert repr(found) == repr(given) and (found.Ab != given.Ab).nnz == 0


def test_numpy_alone_reads_a_bracket_and_a_changed_one_is_refused(tmp_path):
    (bracket := example()).save(path := tmp_path / "bracket.npz")
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    assert (arrays["kind"], arrays["what"], arrays["inner/parts"]) == ("bracket", "basin", 2)
    sides = arrays["outer/part0/upper"] - arrays["outer/part0/lower"]
    assert sides.prod(axis=1).sum() == pytest.approx(bracket.outer.volume())
    np.savez(path, **arrays | {"gap": 0.0})
    with pytest.raises(sr.FormatError, match="changed"):
        sr.load(path)
    with pytest.raises(sr.FormatError, match=r"as \.npz"):
        bracket.save(tmp_path / "bracket.mat")


@pytest.mark.parametrize(
    ("field", "place", "value"),
    [
        ("first", 0, 0),
        ("first", 0, 10**6),
        ("first", 0, 3),
        ("first", 0, -1),
        ("first", -1, 1),
        ("axis", 0, 2),
        ("axis", 0, -1),
        ("cut", 0, np.inf),
        ("lower", 3, np.nan),
    ],
)
def test_a_damaged_tree_is_a_format_error(field, place, value, tmp_path, monkeypatch):
    encode = records.encode

    def damaged(*arguments):
        document, floats, integers = encode(*arguments)
        tree = json.loads(json.dumps(document["records"][0]))
        entry = tree[1 + records.KINDS["subdivision"][1].split().index(field)]
        pool, start = (
            (floats, entry["floats"]) if "floats" in entry else (integers, entry["integers"])
        )
        pool[start + place % entry["shape"][0]] = value
        return document, floats, integers

    monkeypatch.setattr(records, "encode", damaged)
    example().save(path := tmp_path / "bracket.npz")
    with pytest.raises(sr.FormatError, match=r"damaged.*tree"):
        sr.load(path)
