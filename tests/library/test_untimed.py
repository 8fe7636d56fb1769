"""Events without times are numbered one by one, by every function alike."""

import numpy as np
import pytest

from remstream import InputError, Model, Stream, diagnose, fit, predict, statistics
from remstream.events import Moment
from remstream.reading import read_events

PAIRS = ["ca", "ab", "ba", "ab", "ba", "ab", "ac", "ca", "bc", "ab", "ba", "cb", "ab", "ba"]
ROWS = [{"sender": sender, "receiver": receiver} for sender, receiver in PAIRS]


def test_an_event_before_its_actors_entry_is_refused():
    actors = [{"name": "a"}, {"name": "b"}, {"name": "c", "entry": 5}]
    model = Model("~ psABBA()", actors=actors, ordinal=True)
    with pytest.raises(InputError, match="row 1: 'c' is not present at time 1"):
        fit(ROWS, model)
    assert len(model.read(ROWS, after=Moment(4.0))) == len(ROWS)


def test_a_stream_checks_a_later_batch_on_the_numbers_that_it_gets():
    actors = [{"name": "a"}, {"name": "b"}, {"name": "c", "entry": 5}]
    stream = Stream(Model("~ psABBA()", actors=actors, ordinal=True))
    stream.update(ROWS[1:6])
    stream.update(ROWS[6:])
    assert stream.n_events == len(ROWS) - 1


def test_a_ban_holds_for_the_numbers_that_a_later_batch_will_get():
    banned = [{"sender": "c", "receiver": "b", "time": 3, "exit": 6}]
    model = Model("~ psABBA()", actors=list("abc"), ordinal=True, banned=banned)
    assert model.problems(read_events(ROWS[8:]), times_known=False) == []
    assert len(model.read(ROWS[8:], after=Moment(8.0))) == 6
    with pytest.raises(InputError, match="'c' to 'b' is not at risk at time 5"):
        model.read(ROWS[8:], after=Moment(1.0))


def test_lists_of_receivers_and_dropped_rows_leave_all_functions_on_the_fits_numbers():
    listing, loop = {"sender": "a", "receiver": ["b", "c"]}, {"sender": "a", "receiver": "a"}
    untimed = read_events([*ROWS, listing, loop, *ROWS, loop, listing], drop_self_loops=True)
    timed = [
        {"time": time, "sender": sender, "receiver": receiver}
        for time, (sender, receiver) in enumerate([*PAIRS, "ab", "ac"] * 2, 1)
    ]
    model = Model("~ psABBA() + recencyContinue()", ordinal=True)
    assert fit(untimed, model).loglik == pytest.approx(fit(timed, model).loglik)
    assert statistics(untimed, model).equals(statistics(timed, model))
    assert diagnose(untimed, model).summary == pytest.approx(diagnose(timed, model).summary)
    assert predict(untimed, model).events == predict(timed, model).events
    mixed = Model("~ psABBA() + (1 | sender)", ordinal=True)
    np.testing.assert_allclose(fit(untimed, mixed).estimate, fit(timed, mixed).estimate)
