"""A log reads the same in every form, and a row that cannot be placed is named."""

import io

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import symreach as sr

pytestmark = pytest.mark.filterwarnings("error")

x, t, u, v, gauge, flow = sp.symbols("x t u v gauge flow")
START = {x: (-9, 9)}


def tank(push=u, **clock):
    return sr.System(
        {x: x + push},
        inputs={u: (0, 1)},
        outputs={gauge: x + v, flow: v - x},
        disturbances={v: (-0.5, 0.5)},
        **clock,
    )


TANK, STEPPED, TIMED = tank(dt=0.1), tank(), tank(t, dt=0.1, time=t)
STEPS = np.array([0, 1, 2, 5])
LOG = pd.DataFrame(
    {"time": STEPS / 10, "gauge": [1, 1.5, 2, 3], "u": [0.5, 0.25, 1, 0], "x": 7, "note": "ok"}
)
# By hand. Steps 3 and 4 have no reading, and their inputs are anywhere in [0, 1].
LOWER, UPPER = [0.5, 1, 1.5, 2.5, 2.5, 2.5], [1.5, 2, 2.25, 3.25, 4.25, 3.5]
DURATIONS = pd.to_timedelta(100 * STEPS, "ms")
DATES = pd.Timestamp("2026-03-29 00:59:59.8", tz="UTC") + DURATIONS
TIMES = {
    "numbers": STEPS / 10,
    "float32": np.float32(STEPS / 10 + 500),
    "accumulated": np.cumsum(np.full(9000, 0.1))[8000 + STEPS],
    "epoch": 1.7e9 + 0.037 + STEPS / 10,
    "jitter": [0.02, 0.08, 0.21, 0.48],
    "durations": DURATIONS,
    "dates": DATES.tz_localize(None),
    "a change of the clocks": DATES.tz_convert("Europe/Berlin"),
    "ISO text": [f"2026-01-01T10:00:00.{k}Z" for k in STEPS],
    "clock text": [f"10:00:00.{k}" for k in STEPS],
}


def saved(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def check(log, system=TANK, **options):
    lower, upper = system.estimate(START, log, **options).bounds()
    assert [*lower[:, 0], *upper[:, 0]] == pytest.approx(LOWER + UPPER)


@pytest.mark.parametrize("kind", TIMES)
def test_times_read_the_same_in_a_column_an_index_and_a_file(kind):
    log = LOG.assign(time=TIMES[kind]).iloc[[2, 0, 3, 1]]
    for form in (log, log.set_index("time").rename_axis(None), saved(log)):
        check(form)


FORMS = {
    "dict": LOG.to_dict("list"),
    "rows": LOG.to_dict("records"),
    "record array": LOG.to_records(),
    "headers": LOG.rename(columns={"time": "\ufeffTime", "gauge": " gauge", "u": u}),
    "row numbers": LOG.drop(columns="time").set_axis(STEPS),
    "a level": LOG.set_index(["note", "time"]),
    "a row twice": pd.concat([LOG, LOG[1:2]]),
    "a row for each column": pd.concat([LOG[["time", "gauge"]], LOG[["time", "u"]]]),
    "an empty row": LOG.reindex(range(5)),
    "series": {"gauge": LOG.set_index("time").gauge[::-1], "u": LOG.set_index("time").u[:3]},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_reads_the_same(form):
    check(FORMS[form])


def test_inputs_go_by_step_unless_they_have_the_index_of_the_log():
    log = LOG[::-1]
    check(log.drop(columns="u"), inputs=log[["u"]])
    check(None, measured=log.drop(columns="u"), inputs={u: [0.5, 0.25, 1, None, None]})
    with pytest.raises(sr.ModelError, match="u is both in the log and in inputs"):
        TANK.estimate(START, log=log, inputs={u: 1})
    with pytest.raises(sr.ModelError, match="only one"):
        TANK.estimate(START, log, measured=log)


def test_the_unit_of_the_times_is_that_of_dt_or_else_a_step():
    check(LOG.assign(time=STEPS + 2**62), STEPPED)
    check(LOG.assign(time=DATES), STEPPED)
    check(LOG.drop(columns="time").set_axis(60 * STEPS + 1000), tank(dt=60))
    check(LOG.assign(time=DATES), tank(dt=100))
    with pytest.warns(UserWarning, match="taken to be in hours"):
        check(LOG.assign(time=pd.to_timedelta(6 * STEPS, "min")))


def test_a_system_that_reads_the_time_starts_at_time_zero():
    lower, upper = TIMED.estimate({x: 0}, {t: [0.3], gauge: [0.5]}).bounds()
    assert [*lower[:, 0], *upper[:, 0]] == pytest.approx([0, 0, 0.1, 0.3] * 2)
    with pytest.raises(sr.ModelError, match=r"row 0 .* reads the time"):
        TIMED.estimate(START, LOG.assign(time=TIMES["epoch"].round(1)))
    with pytest.raises(sr.ModelError, match=r"row 0 .* before step 0"):
        TIMED.estimate(START, LOG.assign(time=LOG.time - 0.1))


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 0.1, 0.25, 0.4], r"row 2 \(\w+ 0.25\) is off the grid"),
        ([0, 0.1, 0.23, 0.3], r"row 2 \(\w+ 0.23\) is off the grid"),
        (pd.to_timedelta([0, 120, 230, 350], "ms"), "row 2 .* is off the grid"),
        ([0, None, 0.2, 0.3], "row 1 .* has no time"),
        (["2026-01-01", "2026-01-02", None, "2026-01-04"], "row 2 .* has no time"),
        ([0, 0.1, 0.2, 0.1], "row 1 .* and row 3 .* at step 1, but give gauge as 1.5 and 3.0"),
        ([0, 0.1, 0.2, 1e9], "row 3 .* the limit is 100,000"),
        ([0, 0.1, 0.2, 1e308], "row 3 .* the limit is 100,000"),
        (np.float32(TIMES["epoch"]), "too large for float32"),
    ],
)
def test_a_row_that_cannot_be_placed_is_named(times, message, as_index):
    log = LOG.assign(time=times)
    with pytest.raises(sr.ModelError, match=message):
        TANK.estimate(START, log.set_index("time") if as_index else log)


def test_a_time_that_is_not_iso_text_is_not_guessed():
    with pytest.raises(sr.ModelError, match="row 1 has the time '01/02/2026'"):
        TANK.estimate(START, LOG.assign(time=["2026-01-01", "01/02/2026", "2026-01-03", ""]))


def test_the_word_that_made_a_column_text_is_named():
    with pytest.raises(sr.ModelError, match=r"gauge .* row 2 has 'ERR'"):
        TANK.estimate(START, saved(LOG.assign(gauge=[1, 1.5, "ERR", 3])))


def test_an_even_index_in_other_units_still_has_a_row_for_each_step():
    def count(system, index):
        return len(system.estimate(START, pd.DataFrame({"gauge": 1.0}, index)))

    assert count(STEPPED, np.arange(4) / 10) == 4
    assert count(STEPPED, pd.date_range("2026", periods=4, freq="MS")) == 4
    ticks = np.arange(5) * 10**8
    for index in (np.arange(5) * 0.109, pd.date_range("2026", periods=5, freq="W"), ticks):
        with pytest.warns(UserWarning, match="Each is taken as one step"):
            assert count(TANK, index) == 5


@pytest.mark.parametrize("label", ["Flow", "flwo", "flow [m/s]"])
def test_a_misspelt_output_is_not_dropped_silently(label):
    with pytest.warns(UserWarning, match="no column flow"):
        check(LOG.assign(**{label: 0}))
    with pytest.raises(sr.ModelError, match=f"'{label[:4]}.*', which is no output"):
        TANK.estimate(START, LOG.rename(columns={"gauge": label}))


def test_a_time_under_another_name_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="'timestamp' skips"):
        assert len(TANK.estimate(START, LOG.rename(columns={"time": "timestamp"}))) == 4
