import numpy as np
import pytest
from numpy.testing import assert_allclose

from remstream import Model, charts
from remstream.errors import InputError
from remstream.results import ActorEstimates
from tests.dashboard.examples import exact, multilevel, streamed

Z = 1.959964


def traces(figure, name):
    return [trace for trace in figure.data if trace.name == name]


def test_history_draws_each_coefficient_in_its_interval():
    result = streamed()
    figure = result.plot(own=True)
    pooled = np.array([batch.pooled for batch in result.history])
    own = np.array([batch.own for batch in result.history])
    bands = traces(figure, "95% interval")
    for i in range(3):
        estimate, se = pooled[:, 0, i], pooled[:, 1, i]
        assert_allclose(traces(figure, "Pooled")[i].y, estimate, atol=1e-6)
        assert_allclose(bands[2 * i].y, estimate - Z * se, atol=1e-6)
        assert_allclose(bands[2 * i + 1].y, estimate + Z * se, atol=1e-6)
        assert_allclose(traces(figure, "Batch alone")[i].y, own[:, 0, i], atol=1e-6)
    assert all(trace.visible for trace in traces(figure, "Batch alone"))
    assert not any(trace.visible for trace in traces(result.plot(), "Batch alone"))


@pytest.mark.parametrize(
    ("x", "second"), [("batch", 2), ("events", 200), ("time", "2026-01-01T01:00:00+00:00")]
)
@pytest.mark.parametrize("kind", ["history", "quality"])
def test_the_x_axis_can_be_chosen(kind, x, second):
    line = streamed(3).plot(kind, x=x).data[1]
    assert line.x[-2] == second


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("n_batches", [2, 3, 20, 1000])
@pytest.mark.parametrize("wild", [-500.0, 30.0])
def test_one_wild_batch_does_not_flatten_a_chart(wild, n_batches, own):
    result = streamed(n_batches, wild=wild)
    low, high = result.plot(own=own).layout.yaxis.range
    latest = result.coefficients()[0]
    assert low < latest["lower"] < latest["upper"] < high
    assert high - low < 2


def test_a_lasting_change_stays_on_the_chart():
    result = streamed(100)
    for batch in result.history[:20]:
        batch.pooled[0] += 5
    low, high = result.plot().layout.yaxis.range
    assert all(low < batch.pooled[0, 0] < high for batch in result.history)


def test_the_exact_fit_is_in_sight_however_far_away():
    result, fit = streamed(), exact()
    figure = result.plot(exact=fit)
    assert [trace.y[0] for trace in traces(figure, "Exact fit")] == [-9.0, 0.5, -0.25]
    assert figure.layout.yaxis.range[0] < -9.0


def test_a_long_history_is_thinned_but_keeps_its_ends_and_marks():
    figure = streamed(10_000, marked=[4321]).plot(x="events")
    line = traces(figure, "Pooled")[0]
    assert (line.x[0], line.x[-1], len(line.x)) == (100, 1_000_000, 201)
    assert traces(figure, "Marked batch")[0].x == (432_100,)


def test_a_score_that_overflowed_is_left_out():
    result = streamed(4)
    result.history[2].quality["gain"] = -np.inf
    assert [trace.x for trace in result.plot("quality").data] == [(2, 4), (2, 3, 4)]


def test_an_exact_fit_plots_as_a_forest_without_its_baseline():
    figure = exact().plot()
    assert figure.layout.yaxis.ticktext == ("inertia", "reciprocity")
    assert figure.data[0].x == (0.5, -0.25)
    assert_allclose(figure.data[0].error_x.array, [Z * 0.02, Z * 0.25], atol=1e-6)
    assert exact(["baseline"], [-9.0], [0.1]).plot().data[0].x == (-9.0,)


def test_standardised_and_tiny_terms_get_axes_of_their_own():
    model = Model("~ inertia(scaling='std') + psABBA() + otp() + reciprocity(scaling='std')")
    fit = exact(model.names["tie"], [-9, 0.2, 4, 0.002, 0.05], [0.1, 0.01, 0.1, 0.0001, 0.01])
    fit.meanings = model.meanings["tie"]
    figure = fit.plot()
    assert [(trace.xaxis, trace.text, trace.x) for trace in figure.data] == [
        ("x", ("inertia", "reciprocity"), (0.2, 0.05)),
        ("x2", ("psABBA",), (4,)),
        ("x3", ("otp",), (0.002,)),
    ]
    assert figure.layout.xaxis.title.text.endswith("per standard deviation")


def test_random_effects_are_drawn_by_rank():
    fit = exact()
    fit.random_effects = {"sender": {"sd": 0.8, "effects": {"a": 0.0, "<b>": 1.0, "c": -0.5}}}
    (points,) = fit.plot("random_effects").data
    assert (points.y, points.text) == ((-0.5, 0, 1), ("c", "a", "&#60;b&#62;"))


def test_both_sides_share_a_figure():
    sender, receiver = streamed(names=["baseline"]), streamed(names=["inertia"], seed=1)
    figure = ActorEstimates(sender, receiver).plot()
    titles = {note.text for note in figure.layout.annotations}
    assert {"sender · baseline", "receiver · inertia"} <= titles
    ends = [trace.y[-1] for trace in traces(figure, "Pooled")]
    assert_allclose(ends, [sender.estimate[0], receiver.estimate[0]], atol=1e-6)


def test_networks_are_drawn_own_against_shrunken_largest_first():
    result = multilevel()
    figure = charts.plot(result)
    largest_first = result.networks[::-1]
    assert figure.layout.yaxis.ticktext == ("east", "south", "north")
    own, shrunken = traces(figure, "Own")[2], traces(figure, "Shrunken")[2]
    assert own.text == ("east", "south")  # north has no estimate of its own
    assert_allclose(own.x, [each.own[0, 2] for each in largest_first[:2]], atol=1e-6)
    assert_allclose(shrunken.x, [each.shrunken[0, 2] for each in largest_first], atol=1e-6)


def test_shrinkage_is_drawn_against_size():
    result = multilevel()
    points = charts.plot(result, "shrinkage").data[1]
    assert list(points.x) == [each.n_events for each in result.networks]
    moved = [each.own[0, 1] - each.shrunken[0, 1] for each in result.networks]
    assert_allclose(points.y, moved, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "forrest"}, "kind is 'forrest'. Did you mean 'forest'"),
        ({"x": "day"}, "x is 'day'. Expected one of batch, events, time"),
        ({"kind": "history"}, "batch_size"),
        ({"kind": "quality"}, "quality=True"),
        ({"kind": "networks"}, "multilevel"),
        ({"kind": "shrinkage"}, "multilevel"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_a_chart_that_cannot_be_drawn_says_what_it_needs(options, message):
    with pytest.raises(InputError, match=message):
        exact().plot(**options)
