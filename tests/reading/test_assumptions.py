"""Events that were read before their model was known are converted to its view, or refused."""

import numpy as np
import polars as pl
import pytest

from remstream import InputError, Model, Stream, fit, simulate
from remstream.reading import read_events
from tests.reading.samples import read

NO_TERMS = Model("~ 1")
NEW_YORK = Model("~ hour(9, 17)", timezone="America/New_York")


@pytest.mark.parametrize("n_rows", [20, 500])
@pytest.mark.parametrize("kind", ["text", "frame"])
def test_times_without_a_zone_move_to_the_models(kind, n_rows):
    times = np.datetime64("2024-01-01T12:00:00.100") + np.arange(n_rows) * np.timedelta64(9, "D")
    frame = pl.DataFrame({"time": times, "end": times + 1, "from": "a", "to": "b"})
    frame = frame.filter(pl.col("time").dt.year() < 2030)
    source = frame.write_csv().encode() if kind == "text" else frame
    model = Model("~ 1", end_formula="~ 1", timezone="America/New_York")
    converted = model.read(model.read(read_events(source, ends=True)))
    np.testing.assert_equal(converted.columns(), model.read(source).columns())
    assert converted.moment(0).plain() == "2024-01-01T17:00:00.100000+00:00"


@pytest.mark.parametrize(
    ("time", "options"),
    [
        ("2024-01-01T12:00Z", {}),
        ("2024-01-01 12:00", {"timezone": "UTC"}),
        (1704110400, {"unix_time": "s"}),
    ],
)
def test_times_whose_zone_was_given_stay(time, options):
    events = NEW_YORK.read(read(f"time,from,to\n{time},a,b", **options))
    assert events.moment(0).plain() == "2024-01-01T12:00:00+00:00"


@pytest.mark.parametrize(
    ("text", "options", "model", "message"),
    [
        ("time,from,to\n2024-11-03 01:30,a,b", {}, NEW_YORK, "showed it twice"),
        (
            "time,from,to\n1,7,7\n2,7,8",
            {"drop_self_loops": True},
            Model("~ 1", two_mode=True),
            "dropped as self-loops",
        ),
        (
            "time,from,to,type,kind\n1,a,b,x,y",
            {"typed": True},
            Model("~ 1", types=["x", "y"], type_column="kind"),
            "another column",
        ),
        (
            "time,from,to,duration\n2024-01-01,a,b,3",
            {"ends": True},
            Model("~ 1", end_formula="~ 1", time_unit="days"),
            "--duration-unit",
        ),
        (
            "time,from\n1,a\n2,b",
            {"receivers": False},
            Model("~ 1", self_loops=True),
            "without receivers",
        ),
    ],
)
def test_what_cannot_be_converted_is_refused(text, options, model, message):
    with pytest.raises(InputError, match=message):
        model.read(read(text, **options))


def test_a_sender_formula_needs_receivers_only_if_its_terms_do():
    events = simulate(
        Model("~ inertia(scaling='log1p')", actors=list("abcde")), [-2, 0.5], 300, seed=1
    )
    terms = "~ outdegreeSender(scaling='std') + psABA() + recencySendSender()"
    model = Model(sender_formula=terms, actors=list("abcde"))
    turns = events.drop("receiver")
    with_, without = (fit(each, model).sender for each in (events, turns))
    np.testing.assert_allclose(without.estimate, with_.estimate, rtol=1e-6)
    for term in (
        "indegreeSender()",
        "psABB()",
        "outdegreeSender(unique=TRUE)",
        "I(2 * totaldegreeSender())",
    ):
        with pytest.raises(InputError, match=r"no receiver column.*--receiver-from"):
            fit(turns, Model(sender_formula=f"~ {term}"))


def test_a_stream_passes_on_the_warnings_of_what_it_reads():
    rows = [{"time": 1e9 + n, "from": "ab"[n % 2], "to": "ba"[n % 2]} for n in range(30)]
    with pytest.warns(UserWarning, match=r"due to 1 event \(row 31\) far from the others"):
        Stream(Model("~ 1")).update([*rows, rows[0] | {"time": 0}])


def test_even_waits_draw_no_warning():
    for seed in range(200):
        times = np.random.default_rng(seed).exponential(size=30).cumsum()
        assert NO_TERMS.read(pl.DataFrame({"time": times, "from": "a", "to": "b"})).warnings == ()
