"""What is drawn, judged by its pixels."""

from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from examples import START, paper_model, paper_tube, pendulum, pendulum_paths, u, x, x1, x2, y, z
from mpl_toolkits.mplot3d.proj3d import proj_transform
from oracles import plain
from scipy.ndimage import binary_dilation

import symreach as sr
from benchmarks import problems
from symreach.plot import sets, tubes

pytestmark = pytest.mark.slow

WHITE, RED = [255, 255, 255], [255, 0, 0]


def image(ax):
    ax.figure.canvas.draw()
    return np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)


def colours(ax, points):
    pixels = image(ax)
    columns, rows = ax.transData.transform(np.atleast_2d(points)).astype(int).T
    return pixels[rows, columns]


def is_marked(ax, word="coarse cover"):
    return any(word in text.get_text() for text in ax.texts)


def test_a_set_is_filled_where_it_is_and_nowhere_else():
    ring = sr.box({x: (-2, 2), y: (-2, 2)}).difference(sr.box([-1, -1], [1, 1]))
    ax = ring.plot(color="red")
    assert colours(ax, [[1.5, 0], [0, -1.5], [0, 0], [2.1, 0]]).tolist() == [RED, RED, WHITE, WHITE]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")


@pytest.mark.parametrize("alpha", [None, 0.5])
def test_pieces_show_no_seams_and_no_darker_overlaps(alpha):
    first, *rest = (sr.box([k / 7, 0], [(k + 1 + k % 2) / 7, 1]) for k in range(7))
    ax = first.union(*rest).plot(alpha=alpha)
    along = colours(ax, np.column_stack([np.linspace(0.02, 0.98, 1000), np.full(1000, 0.5)]))
    assert np.ptp(along, axis=0).max() <= 2 and along[0].tolist() != WHITE


@pytest.mark.parametrize("alpha", [None, 0.5])
@pytest.mark.parametrize(
    "thin",
    [
        sr.box([1, 1], [1, 1]),
        sr.box([0, 1], [2, 1]),
        sr.box([0, 1], [2, 1 + 1e-7]),
        sr.polytope(vertices=[[0, 0], [2, 2]]),
        sr.box([1, 1], [1, 1]) | sr.box([5, 5], [6, 6]),
    ],
)
def test_thin_and_flat_sets_stay_visible(thin, alpha):
    ax = thin.plot(ax=sr.box([-1, -1], [7, 7]).plot(color="white"), color="red", alpha=alpha)
    around = 1 + 0.02 * np.mgrid[-1:2, -1:2].reshape(2, -1).T
    assert colours(ax, around)[:, 1].min() < 200


@pytest.mark.parametrize(
    "given",
    [
        sr.box({x: (0, 1)}) | sr.box({x: (2, 2)}),
        sr.box({x: (0, 1), y: (0, 2), z: (0, 3)}),
        sr.box({x: (0, 1), y: (0, 2), z: 1}),
        sr.box({x: (0, 1), y: 0, z: 1}),
    ],
)
def test_sets_of_one_and_three_dimensions(given):
    ax = given.plot(color="red")
    pixels = image(ax)
    assert (pixels[..., 0] - pixels[..., 1] > 80).sum() > 50
    assert ax.get_xlabel() == "x" and (ax.name == "3d") == (given.dim == 3)


def test_an_empty_set_draws_nothing():
    assert not (sr.box([0, 0], [1, 1]) & sr.box([2, 2], [3, 3])).plot().has_data()


def test_a_tube_covers_its_trajectories_and_is_coloured_by_step():
    _, given = plt.subplots()
    ax = paper_tube().plot(ax=given, cmap="viridis")
    painted = binary_dilation((image(ax) != WHITE).any(axis=2))  # edges snap to whole pixels
    columns, rows = ax.transData.transform(pendulum_paths(200, 12).reshape(-1, 2)).astype(int).T
    assert ax is given and painted[rows, columns].all()
    ends = np.round(255 * plt.get_cmap("viridis")([0.0, 1.0])[:, :3])
    assert np.abs(colours(ax, [[3, 0], [0, 0]]) - ends).max() <= 1
    assert colours(ax, [2, 4]).tolist() == [WHITE]


def test_a_tube_that_spreads_keeps_its_first_steps_in_view():
    ax = sr.System({x: 2 * x, y: 2 * y}).reach({x: (-1, 1), y: (-1, 1)}, 2).plot(cmap="viridis")
    expected = np.round(255 * plt.get_cmap("viridis")([0.0, 0.5, 1.0])[:, :3])
    assert np.abs(colours(ax, [[0, 0], [1.5, 0], [3, 0]]) - expected).max() <= 1


def test_trajectories_on_request():
    tube = pendulum().reach(START, 3)
    assert [len(line.get_xdata()) for line in tube.plot(trajectories=5).lines] == [4] * 5
    path = pendulum().simulate([1, 0], 3)
    assert tube.plot([x2], trajectories=path).lines[-1].get_ydata().tolist() == path[:, 1].tolist()


def test_bounds_are_drawn_with_the_limits_of_the_domain():
    ax = paper_tube().plot_bounds([x2])
    tops = sorted(max(line.get_ydata()) for line in ax.lines if len(line.get_ydata()))
    assert tops[0] == -8 and tops[-2:] == pytest.approx([6.545, 8], abs=2e-3)


def test_growth_shows_sizes_and_pieces():
    tube = paper_model().reach(START, 3)
    drawn = {line.get_label(): list(line.get_ydata()) for line in tube.plot_growth().lines}
    assert drawn["pieces"] == [1, 18, 50, 72] and drawn["$n_b$"] == [0, 23, 46, 69]


def test_a_leaf_shows_its_band_or_its_triangles():
    ax = sr.System({x: sp.sin(x)}).compile({x: (-4, 4)}, tol=0.3).leaves[0].plot(color="red")
    grid = np.linspace(-3.9, 3.9, 50)
    assert (colours(ax, np.column_stack([grid, np.sin(grid)]))[:, 1] < 200).all()
    model = sr.System({x: x * y, y: y}).compile(
        {x: (0, 1), y: (0, 1)}, cells=3, products="delaunay"
    )
    assert len(model.leaves[0].plot().collections[0].get_paths()) == 18


def test_a_violation_is_drawn_over_a_tube_that_can_be_read():
    ax = pendulum().verify(START, 12, safe=abs(x2) <= 6.48).plot()
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["counterexample", "unsafe"]
    assert max(ax.get_ylim()) < 9
    unsafe, safe = colours(ax, [[0, -7.3], [2, 4]])
    assert unsafe[0] > unsafe[1] + 20 and safe.tolist() == WHITE


@pytest.mark.parametrize("name", [r"$\nonsense{$", "_hidden", "a\nb", "50%"])
def test_names_are_shown_as_text(name):
    odd = sp.Symbol(name)
    tube = sr.System({odd: odd / 2, y: y}).reach({odd: (0, 1), y: (0, 1)}, 1)
    image(tube.plot())
    image(ax := tube.plot_bounds())
    assert len(ax.get_legend().get_texts()) == 2


def test_axes_and_coordinates_that_do_not_fit_are_refused():
    cube = sr.box([0] * 4, [1] * 4)
    with pytest.raises(sr.ModelError, match="At most three"):
        cube.plot([0, 1, 2, 3])
    with pytest.raises(sr.ModelError, match="projection='3d'"):
        cube.plot([0, 1, 2], ax=plt.subplots()[1])


def test_a_tube_is_drawn_up_to_its_first_unbounded_step():
    with pytest.warns(sr.LooseResultWarning, match="infinite"):
        tube = sr.System({x: 3.9 * x - 3.9 * x**2}).reach({x: (0.1, 0.2)}, 16, time_limit=0)
    first = np.isinf(tube.bounds().upper - tube.bounds().lower).argmax()
    for draw in (tube.plot, tube.plot_bounds):
        with pytest.warns(sr.LooseResultWarning, match=f"before step {first},") as caught:
            assert first - 1 <= (ax := draw()).dataLim.x1 < first
        assert is_marked(ax, "no finite bounds") and is_marked(ax, "not converged")
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("coordinates", [[0], [0, 1, 2]])
def test_a_tube_of_many_pieces_is_covered_in_one_and_three_coordinates(coordinates):
    problem = problems.lorenz()
    tube = problem.system().reach(problem.initial, 60)
    paths, solid = problem.simulate(*problem.draw(30, seed=0))[:61], len(coordinates) == 3
    with pytest.warns(sr.LooseResultWarning, match="coarse cover") if solid else nullcontext():
        ax = tube.plot(coordinates)
    assert is_marked(ax) == solid
    if len(coordinates) == 3:
        points = np.column_stack(proj_transform(*paths.reshape(-1, 3).T, ax.get_proj())[:2])
    else:
        points = np.column_stack([np.repeat(np.arange(61), 30), paths[..., 0].ravel()])
    painted = binary_dilation(np.ptp(image(ax), axis=2) > 20)
    columns, rows = ax.transData.transform(points).astype(int).T
    assert painted[rows, columns].all()


def refined(make):
    problem = make()
    return problem.system().reach(problem.initial, problem.steps, rtol=0.05)


MANY_PIECES = {
    "backward set": lambda: paper_model().backward(sr.box([-0.1] * 2, [0.1] * 2), 2)[2],
    "backward tube": lambda: paper_model().backward(sr.box([-0.1] * 2, [0.1] * 2), 2),
    "forward set": lambda: paper_model().reach(START, 2)[2],
    "its image": lambda: 2 * paper_model().reach(START, 2)[2],
    "matrices": lambda: plain(paper_model().reach(START, 1)[1]),
    "zonotopes": lambda: refined(problems.henon)[5],
    "polygons": lambda: refined(problems.shaken_friction)[-1],
    "verdict": lambda: pendulum().verify(START, 12, safe=abs(x2) <= 6.48),
}


@pytest.mark.parametrize("name", MANY_PIECES)
def test_a_cover_warns_and_is_marked_and_a_true_picture_is_not(name, monkeypatch):
    thing = MANY_PIECES[name]()
    assert not is_marked(thing.plot())
    for module in (sets, tubes):
        monkeypatch.setattr(module, "MOST_PIECES", 2)
    with pytest.warns(sr.LooseResultWarning, match="coarse cover") as caught:
        ax = thing.plot()
    assert is_marked(ax) and [warning.filename for warning in caught] == [__file__]


def test_a_picture_that_runs_out_of_time_warns_and_is_marked(clock):
    # With a mesh over a free input, each piece of a backward set takes LPs.
    system = sr.System({x1: x1 + 0.1 * x2, x2: x2 + sp.sin(x1 + u)}, inputs={u: (-0.2, 0.2)})
    model = system.compile({x1: (-4, 4), x2: (-8, 8)}, cells=8)
    tube, clock.tick = model.backward(sr.box([-0.1] * 2, [0.1] * 2), 2), 100.0
    with pytest.warns(sr.LooseResultWarning, match="step 1 and 1 later"):
        assert is_marked(tube.plot())
    with pytest.warns(sr.LooseResultWarning, match="too wide"):
        assert is_marked(tube.plot_bounds(), "time limit")
