"""Labelled input is read by name, whatever its order."""

import copy
import pickle
from collections import deque, namedtuple
from datetime import date

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from examples import u, w, x, y, z

import symreach as sr

FORMS = {
    "dict": dict,
    "symbols": lambda **values: {sp.Symbol(name): value for name, value in values.items()},
    "series": lambda **values: pd.Series(values),
    "named tuple": lambda **values: namedtuple("Point", values)(**values),
}
STILL = sr.System({x: x, y: y})


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def point(request):
    return request.param


def test_the_ends_of_a_start(point):
    verdict = STILL.verify((point(y=0, x=5), point(y=1, x=6)), 1, safe=x < 2)
    assert verdict.status == "violated" and verdict.counterexample.states[0, x] >= 5


def test_a_simulated_start(point):
    assert STILL.simulate(point(y=0, x=5), 1).tolist() == [[5, 0], [5, 0]]


def test_a_point_of_a_set(point):
    box = sr.box({x: (5, 6), y: (0, 1)})
    assert box.contains(point(y=0.5, x=5.5)) and not box.contains(point(y=5.5, x=0.5))
    assert box.nearest(point(y=2, x=5.5)) == pytest.approx([5.5, 1])


def test_the_ends_of_a_box(point):
    box = sr.box(point(x=5, y=0), point(y=1, x=6))
    assert box.names == ("x", "y")
    assert np.allclose(box.bounds(), [[5, 0], [6, 1]])


def test_a_domain_and_a_target(point):
    system = sr.System({x: x / 2, y: y / 2})
    domain = point(y=-1, x=-4), point(y=1, x=4)
    assert system.invariant(domain).inner.contains([3, 0.5])
    assert system.compile(domain).phi.contains([3, 0.5, 1.5, 0.25])
    basin = system.basin((point(y=-1, x=1), point(y=1, x=2)), domain)
    assert basin.inner.contains([3, 0.5]) and not basin.outer.contains([-3, 0.5])


def test_the_state_for_a_safe_input(point):
    system = sr.System({x: x + u, y: y / 2}, inputs={u: (-1, 1)})
    inputs = system.invariant({x: (-1, 1), y: (-1, 1)}).inputs(point(y=-0.8, x=0.8))
    assert inputs.contains([-0.5]) and not inputs.contains([0.5])


def test_an_observer_s_readings(point):
    a, b = sp.symbols("a b")
    system = sr.System({x: x, y: y}, outputs={a: x + w, b: y + w}, disturbances={w: (-0.1, 0.1)})
    observer = system.observer({x: (-9, 9), y: (-9, 9)})
    found = observer.update(point(b=0.0, a=5.0))
    assert found.contains([5, 0]) and not found.contains([0, 5])


def test_rows_of_starts_and_of_signals():
    system = sr.System({x: x + u, y: y + w}, inputs={u: (-9, 9), w: (-9, 9)})
    starts, signals = pd.DataFrame({"y": [0, 1], "x": [5, 6]}), pd.DataFrame({"w": [1], "u": [2]})
    assert system.simulate(starts, 1, inputs=signals)[1].tolist() == [[7, 1], [8, 2]]


def test_a_table_in_two_arguments_follows_its_index_and_columns():
    table = pd.DataFrame([[4, 3], [2, 1]], index=[1, 0], columns=[20, 10])
    system = sr.System({x: x, y: y, z: sr.interp((x, y), ([0, 1], [10, 20]), table)})
    assert system.simulate([[0, 10, 0], [0, 20, 0], [1, 10, 0]], 1)[1, :, 2].tolist() == [1, 2, 3]


def test_foreign_labels_are_read_by_position_with_a_warning_and_partial_ones_are_refused():
    assert STILL.simulate(pd.Series([5, 0]), 0).tolist() == [[5, 0]]
    with pytest.warns(UserWarning, match="read by position"):
        assert STILL.simulate(pd.Series({"b": 5, "a": 0}), 0).tolist() == [[5, 0]]
    with pytest.raises(sr.ModelError, match="takes only x, y"):
        STILL.simulate(pd.Series({"y": 5, "a": 0}), 0)


def test_a_log_is_put_in_the_order_of_its_index_and_may_skip_steps():
    system = sr.System({x: x + 0.01}, outputs={y: x + w}, disturbances={w: (-0.05, 0.05)}, dt=1)
    tube = system.estimate({x: (-1, 1)}, pd.DataFrame({"y": [0, 0.01, 0.09, 0.1]}, [0, 1, 9, 10]))
    assert (len(tube), tube.conflict) == (11, None)
    shuffled = pd.DataFrame({"y": [0.06, -0.04, 0.01]}, [2, 0, 1])
    found = system.estimate({x: (-1, 1)}, shuffled).bounds()
    assert np.array_equal(found, system.estimate({x: (-1, 1)}, {y: [-0.04, 0.01, 0.06]}).bounds())


def test_a_missing_value_in_a_table_is_named():
    with pytest.raises(sr.ModelError, match=r"Entry \[1\]"):
        sr.interp(x, [0, 1, 2], pd.Series([0, pd.NA, 1], dtype="Float64"))


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copied_counterexample_still_takes_symbols(twin):
    verdict = twin(STILL.verify({x: 5, y: 0}, 1, safe=x < 2))
    assert verdict.counterexample.states[0, x] == 5


def test_each_row_of_a_list_may_have_its_own_labels():
    assert STILL.simulate([[5, 0], pd.Series({"y": 0, "x": 5})], 0).tolist() == [[[5, 0], [5, 0]]]


def test_signals_may_be_a_named_tuple_or_a_table_in_any_order():
    system = sr.System({x: 2 * x + u, y: w}, inputs={u: (-9, 9), w: (-9, 9)})
    table = pd.DataFrame([[4, 1], [2, 1], [1, 1]], index=[2, 1, 0])
    for inputs in (FORMS["named tuple"](w=1, u=[1, 2, 4]), table):
        assert system.simulate([0, 0], 3, inputs=inputs)[-1].tolist() == [12, 1]


@pytest.mark.parametrize(
    "index",
    [
        pd.PeriodIndex(["2020-01", "2020-02", "2020-06"], freq="M"),
        pd.Index([0, 1, 5], dtype=object),
    ],
    ids=["periods", "objects"],
)
def test_any_index_may_skip_the_steps_of_a_log_but_not_those_of_a_signal(index):
    system = sr.System({x: x}, outputs={y: x + w}, disturbances={w: (-1, 1)})
    assert len(system.estimate({x: (-1, 1)}, pd.DataFrame({"y": [0, 0, 0]}, index))) == 6
    with pytest.raises(sr.ModelError, match="not one step"):
        system.simulate([0], 3, disturbances=pd.DataFrame({"w": [0, 0, 0]}, index))


@pytest.mark.parametrize("index", [pd.to_timedelta([0, 1, 2], "s"), [0.0, 1.0, 2.0]])
def test_rows_that_are_not_dt_apart_get_a_warning(index):
    system = sr.System({x: x}, outputs={y: x + w}, disturbances={w: (-1, 1)}, dt=0.5)
    with pytest.warns(UserWarning, match="apart, but dt is"):
        system.estimate({x: (-1, 1)}, pd.DataFrame({"y": [0, 0, 0]}, index))


def test_row_numbers_are_not_taken_for_the_points_of_a_table():
    rows = pd.DataFrame({"x": [2, 0, 1], "y": [20, 0, 10]}).sort_values("x")
    assert sr.interp(x, rows.x, rows.y).subs(x, 0) == 0
    with pytest.warns(UserWarning, match="row numbers"):
        assert sr.interp(x, rows.x.to_numpy(), rows.y).subs(x, 0) == 0
    rows = pd.DataFrame({"x": [0, 10, 20, 50], "y": [5, 10, None, 30]}).dropna()
    with pytest.warns(UserWarning, match="by position"):
        assert sr.interp(x, rows.x.to_numpy(), rows.y).subs(x, 50) == 30


LOGGED = sr.System(
    {x: x + u}, outputs={y: x + w, z: w - x}, inputs={u: (-9, 9)}, disturbances={w: (-0.1, 0.1)}
)


def test_rows_in_a_deque_keep_their_labels(point):
    assert STILL.simulate(deque([point(y=0, x=5)]), 0).tolist() == [[[5, 0]]]
    assert sr.box({x: (5, 6), y: (0, 1)}).contains(deque([point(y=0.5, x=5.5)])).all()
    window = deque([point(z=-1, y=1), point(z=-2, y=2)])
    assert LOGGED.estimate({x: (0, 9)}, window, inputs={u: 1}).conflict is None


def test_a_frame_may_have_the_names_in_its_index():
    log = pd.DataFrame({"z": [-1, -2], "y": [1, 2]}).T
    assert LOGGED.estimate({x: (0, 9)}, log, inputs={u: 1}).conflict is None
    starts = pd.DataFrame({"y": [0, 1], "x": [5, 6]}).T
    assert STILL.simulate(starts, 0).tolist() == [[[5, 0], [6, 1]]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "label",
    [
        lambda k: date(2020, 1, 1 + k),
        "2020-01-01 10:00:0{}".format,
        "00{}".format,
        lambda k: pd.Timestamp(k, unit="h", tz="UTC"),
    ],
    ids=["dates", "timestamps as text", "numbers as text", "time zone"],
)
def test_an_index_of_dates_or_text_is_sorted_and_may_skip_steps(label):
    def estimate(steps):
        log = pd.DataFrame({"y": steps}, list(map(label, steps)))
        return LOGGED.estimate({x: (0, 9)}, log, inputs={u: 1})

    assert estimate([2, 0, 1]).conflict is None
    assert estimate([0, 1, 2, 7]).bounds().upper[:, 0] == pytest.approx(np.arange(8) + 0.1)


@pytest.mark.parametrize(
    ("index", "warning"),
    [
        (pd.MultiIndex.from_product([["run"], [0, 1]]), "by position"),
        (["first", "second"], "by position"),
        ([2, 3], "starts at 2"),
    ],
)
def test_an_index_that_does_not_count_from_zero_gets_a_warning(index, warning):
    with pytest.warns(UserWarning, match=warning):
        tube = LOGGED.estimate({x: (0, 9)}, pd.DataFrame({"y": [1, 2]}, index), inputs={u: 1})
    assert tube.conflict is None


def test_inputs_that_start_after_the_readings_get_a_warning():
    log = pd.DataFrame({"y": [0, 1, 2], "u": 1}, pd.to_timedelta([0, 1, 2], "s"))
    assert LOGGED.estimate({x: (0, 9)}, log[["y"]], inputs=log[["u"]][:-1]).conflict is None
    with pytest.warns(UserWarning, match="do not start together"):
        LOGGED.estimate({x: (0, 9)}, log[["y"]], inputs=log[["u"]][1:])
