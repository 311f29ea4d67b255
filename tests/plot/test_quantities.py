"""Bounds, tables and plots of what a tube has besides its states."""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from test_plots import WHITE, colours, image, is_marked

import symreach as sr
from symreach.plot.labels import typeset
from symreach.results.quantities import Quantities
from symreach.results.tube import Tube
from symreach.sets import Bounds

x, y, z, u, t = sp.symbols("x y z u t")
HALVES = 0.5 ** np.arange(4)


def halving(*, needs=0.0, timed=True):
    """x halves from [1, 2], y = 10 x, and u = -x is tight after a search of `needs` seconds."""
    searches, made = [], sr.System({x: x / 2}).reach({x: (1, 2)}, 3)

    def compute(names, time_limit):
        searches.append((names, time_limit))
        if time_limit < needs:
            warnings.warn("Out of time.", sr.LooseResultWarning, stacklevel=1)
            return {"u": Bounds(-9 * HALVES, 0 * HALVES)}
        return {"u": Bounds(-2 * HALVES, -HALVES)}

    def simulator(count, names=("x",)):
        return made._simulator(count) * [{"x": 1, "y": 10, "u": -1}[name] for name in names]

    known = {"y": Bounds(10 * HALVES, 20 * HALVES)}
    quantities = Quantities(("y", "u"), known, compute, ("y",))
    options = {"bounds": made.bounds(), "simulator": simulator, "dt": 0.1, "timed": timed}
    return Tube(made._sets, made.names, quantities=quantities, **options), searches


def test_bounds_have_a_column_for_each_name_and_an_input_is_searched_for_once():
    tube, searches = halving()
    assert tube.bounds().lower.shape == tube.bounds(y).lower.shape == (4, 1) and not searches
    assert tube.bounds([u, "y", 0]).upper == pytest.approx(np.outer(HALVES, [-1, 20, 2]))
    tube.bounds("u").lower[:] = 7
    assert tube.bounds(u).lower[0, 0] == -2 and len(searches) == 1


@pytest.mark.parametrize("wrong", [z, "xy", [x, 1]])
def test_an_unknown_coordinate_is_answered_with_those_that_there_are(wrong):
    with pytest.raises(sr.ModelError, match="one of x, y, u"):
        halving()[0].bounds(wrong)


def test_loose_bounds_warn_every_time_until_a_longer_search_tightens_them():
    tube, searches = halving(needs=5)
    for _ in range(2):
        with pytest.warns(sr.LooseResultWarning):
            assert tube.bounds(u, time_limit=1).lower[0, 0] == -9
    assert tube.bounds(u, time_limit=6).lower[0, 0] == -2
    assert [limit for _, limit in searches] == [1, 6]


def test_a_frame_has_time_states_and_outputs():
    frame = halving()[0].to_frame()
    assert list(frame) == ["time", "x_lower", "x_upper", "y_lower", "y_upper"]
    assert frame.index.name == "step" and list(frame["time"]) == [0, 0.1, 0.2, 0.3]
    assert halving()[0].to_frame(u).loc[1].tolist() == [0.1, -1, -0.5]


def test_a_frame_without_pandas_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"symreach\[pandas\]"):
        halving()[0].to_frame()


def test_a_file_keeps_time_and_every_quantity(tmp_path):
    halving()[0].save(tmp_path / "tube.npz")
    loaded = sr.load(tmp_path / "tube.npz")
    assert loaded.to_frame().equals(halving()[0].to_frame())
    assert loaded.bounds(u).upper[:, 0].tolist() == (-HALVES).tolist()
    assert loaded.plot_bounds().get_xlabel() == "time"


def test_a_save_is_silent_about_a_loose_input_but_its_reader_is_told(tmp_path):
    tube, _ = halving(needs=5)
    tube.save(tmp_path / "tube.npz")
    assert tube.bounds(u).lower[0, 0] == -2
    with pytest.warns(sr.LooseResultWarning, match="for u"):
        axes = sr.load(tmp_path / "tube.npz").plot_bounds([y, u], panels=True)
    assert [is_marked(ax, "too wide") for ax in axes] == [False, True]


def test_each_panel_has_its_quantity_and_its_trajectories():
    axes = halving()[0].plot_bounds([y, u], panels=True, trajectories=3)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes] == [("", "y"), ("time", "u")]
    for ax in axes:
        lower, upper, *paths = (line.get_ydata() for line in ax.lines)
        assert len(paths) == 3 and ((lower <= paths) & (paths <= upper)).all()
        assert ax.lines[-1].get_xdata() == pytest.approx([0, 0.1, 0.2, 0.3])


def test_time_is_drawn_on_request_if_it_is_not_the_default():
    tube, _ = halving(timed=False)
    assert tube.plot_bounds().get_xlabel() == "step"
    assert tube.plot_bounds(time=True).get_xlabel() == "time"
    ax = tube.plot(time=True)
    assert [pixel != WHITE for pixel in colours(ax, [[0.1, 0.7], [0.2, 0.7]]).tolist()] == [1, 0]


def test_what_does_not_fit_a_plot_is_refused():
    tube, _ = halving()
    with pytest.raises(sr.ModelError, match="dt="):
        sr.System({x: x / 2}).reach({x: 1}, 1).plot_bounds(time=True)
    with pytest.raises(sr.ModelError, match="2 panels need 2 axes"):
        tube.plot_bounds([x, y], panels=True, ax=plt.subplots(3)[1])
    with pytest.raises(sr.ModelError, match="holds states"):
        tube.plot_bounds(y, trajectories=np.ones((4, 1)))


def test_a_timed_condition_is_shaded_step_by_step():
    system = sr.System({x: x / 2}, outputs={y: 10 * x}, time=t, dt=0.1)
    ax = system.verify({x: (1, 2)}, 3, safe=(t < 0.2) | (y < 8)).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "y")
    before, after, below = colours(ax, [[0.14, 14], [0.16, 14], [0.25, 7]]).tolist()
    assert before == below == WHITE and after[0] > after[1] + 20


def test_a_timed_condition_is_not_shaded_among_states():
    system = sr.System({x: x / 2, z: z}, time=t)
    assert system.verify({x: (1, 2), z: (0, 1)}, 1, safe=x + z < 4 + t).plot().get_legend() is None


def test_a_timed_condition_on_one_of_two_states_is_drawn_against_time():
    system = sr.System.discretize({x: z, z: 1 - x - 1.4 * z}, 0.1, time=t)
    ax = system.verify({x: (0, 0.1), z: 0}, 100, safe=sp.Implies(t >= 7, abs(x - 1) <= 0.02)).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "x")
    before, after = colours(ax, [[6.5, 0.5], [7.5, 0.5]]).tolist()
    assert before == WHITE and after[0] > after[1] + 20


def test_a_long_flow_is_one_band():
    system = sr.System.discretize({x: -x / 100}, 0.1, method="exact")
    ax = system.reach({x: (1, 2)}, 150).plot_bounds()
    inside = colours(ax, np.c_[np.linspace(1, 14, 400), np.full(400, 1.4)])
    assert np.ptp(inside, axis=0).max() <= 2 and inside[0].tolist() != WHITE


@pytest.mark.parametrize(
    ("name", "markup"),
    [
        ("x1", "$x_{1}$"),
        ("x_12", "$x_{12}$"),
        ("theta", r"$\theta$"),
        (r"\omega_{ref}", r"$\omega_{\mathrm{ref}}$"),
        ("k_phi", r"$k_{\phi}$"),
        ("theta_dot", r"$\dot{\theta}$"),
        ("q1'", "$q_{1}'$"),
        ("speed", "speed"),
        ("tank_level", "tank_level"),
        (r"x_{\frac}", r"x_{\frac}"),
        ("$x_1$", r"\$x_1\$"),
    ],
)
def test_only_plainly_mathematical_names_are_set_as_mathematics(name, markup):
    assert typeset(name) == markup
    ax = sr.box({name: (0, 1)}).plot()
    assert image(ax).size and ax.get_xlabel() == markup


def test_a_colour_bar_is_clear_of_the_labels_of_three_axes():
    tube = sr.System({x: x / 2, y: y, z: z / 2}).reach({x: (1, 2), y: (0, 1), z: (-0.002, 0)}, 2)
    ax = tube.plot([x, y, z])
    image(ax)
    bar = ax.figure.axes[1].get_tightbbox()
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        box = axis.label.get_window_extent()
        assert not box.overlaps(bar) and ax.figure.bbox.contains(box.x1, box.y0)


def test_a_verdict_on_a_timed_output_shows_it_with_the_counterexample():
    system = sr.System({x: x / 2, z: z}, outputs={y: 10 * x}, time=t, dt=0.1)
    ax = system.verify({x: (1, 2), z: 0}, 3, safe=sp.Implies(t >= 0.2, y < 4.9)).plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("time", "y", "violated")
    (cross,) = (line for line in ax.lines if line.get_marker() == "X")
    assert cross.get_xydata()[0] == pytest.approx([0.2, 4.95], abs=0.051)
    before, after = colours(ax, [[0.13, 12], [0.17, 12]]).tolist()
    assert before == WHITE and after[0] > after[1] + 20
