"""The forms that measurements may take, and the errors for those that cannot be used."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import symreach as sr

x, u, v, w, y, z = sp.symbols("x u v w y z")
START = {x: (0, 10)}
SYSTEM = sr.System(
    {x: x + u},
    inputs={u: (0, 2)},
    outputs={y: x + v, z: 2 * x + w},
    disturbances={v: (-1, 1), w: (-1, 1)},
)
TABLE = {"y": [3, None, 5], "z": [None, 8, None]}
FRAME = pd.DataFrame(TABLE, index=pd.date_range("2020", periods=3))


@pytest.mark.parametrize(
    "measured",
    [
        TABLE,
        FRAME,
        FRAME[["z", "y"]].astype("Int64"),
        FRAME.astype("Float64").rename(columns={"y": y, "z": z}),
        FRAME.to_numpy(),
        [[3, None], [pd.NA, 8], [5, np.nan]],
        np.ma.masked_equal([[3, 99], [99, 8], [5, 99]], 99),
    ],
)
def test_every_form_of_a_record_gives_the_same_bounds(measured):
    lo, hi = SYSTEM.estimate(START, measured, inputs={u: [1, 1]}).bounds()
    assert [*lo[:, 0], *hi[:, 0]] == pytest.approx([2, 3.5, 4.5, 4, 4.5, 5.5])


@pytest.mark.parametrize("row", [FRAME.iloc[0], FRAME.astype("Int64").iloc[0], pd.Series({y: 3})])
def test_a_series_is_one_sample(row):
    assert SYSTEM.observer(START).update(row).bounds().upper == pytest.approx([4])


@pytest.mark.parametrize("measured", [[3], FRAME["y"], FRAME["y"].rename(None)])
def test_one_output_needs_no_name(measured):
    system = sr.System({x: x + 1}, outputs={y: x + v}, disturbances={v: (-1, 1)})
    assert system.estimate(START, measured).bounds().upper[0] == pytest.approx([4])


def test_columns_are_in_the_order_that_the_outputs_were_declared():
    system = sr.System({x: x}, outputs={y: 2 * z, z: x + v}, disturbances={v: (-1, 1)})
    assert system.observer(START).update([6, np.nan]).bounds().upper == pytest.approx([4])


@pytest.mark.parametrize(
    ("measured", "inputs", "message"),
    [
        ({y: [1, 2], z: [1]}, None, "z in measured has 1 values"),
        ({"q": [1]}, None, "'q', which is no output"),
        ({y: ["1"]}, None, "y in measured must be real"),
        ({y: FRAME.index}, None, "y in measured must be real"),
        ({y: [1, np.inf]}, None, "y in measured is infinite at step 1"),
        (np.ones((2, 3)), None, r"shape \(2, 3\)"),
        ({y: []}, None, "needs a sequence"),
        (TABLE, {u: [1]}, "u in inputs has 1 values"),
        (TABLE, {u: [1, 3]}, "u is 3 at step 1"),
    ],
)
def test_a_bad_record_is_named(measured, inputs, message):
    with pytest.raises(sr.ModelError, match=message):
        SYSTEM.estimate(START, measured, inputs=inputs)


def test_an_error_leaves_the_observer_as_it_was():
    observer = SYSTEM.observer(START)
    observer.update({y: 3}, inputs={u: 1})
    for measured, inputs in [({y: 4, z: "a"}, {u: 2}), ({y: 4}, {u: 3}), ([1, 2, 3], None)]:
        with pytest.raises(sr.ModelError):
            observer.update(measured, inputs=inputs)
    with pytest.raises(sr.ModelError, match="outside"):
        observer.predict({u: -1})
    lo, hi = observer.predict().bounds()
    assert [*lo, *hi, observer.step] == pytest.approx([3, 5, 1])
