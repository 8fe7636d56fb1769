import numpy as np
import pytest

from remstream import Model
from remstream.reading import read_events
from remstream_service.dashboard import suggestions

PAIRS = np.random.default_rng(0).permuted(np.tile(np.arange(6), (300, 1)), axis=1)[:, :2]


def events_of(pairs):
    return read_events([{"sender": f"n{s}", "receiver": f"n{r}"} for s, r in pairs])


def ticked(events, network, actors=None):
    menu = suggestions.menu(events, network, actors)
    return [offer for offers in menu.values() for offer in offers if offer.ticked]


@pytest.mark.parametrize(
    ("pairs", "network", "names"),
    [
        (PAIRS, "directed", "inertia reciprocity outdegreeSender indegreeReceiver otp psABBA"),
        (np.sort(PAIRS), "undirected", "inertia totaldegreeDyad sp"),
        (np.add(PAIRS, [0, 10]), "two_mode", "inertia outdegreeSender indegreeReceiver"),
    ],
)
def test_the_ticked_terms_suit_the_kind_of_network(pairs, network, names):
    events = events_of(pairs)
    assert suggestions.network_of(events)[0] == network
    formula = "~ " + " + ".join(offer.term for offer in ticked(events, network))
    model = Model(formula, ordinal=True, **suggestions.model_options(network))
    assert model.names["tie"] == names.split()


def test_a_pattern_that_never_occurs_is_not_ticked():
    ring = events_of([(i % 6, (i + 1) % 6) for i in range(100)])
    labels = {offer.label for offer in ticked(ring, "directed")}
    assert "inertia" in labels
    assert not labels & {"reciprocity", "psABBA"}


def test_attributes_are_offered_by_their_kind():
    actors = [{"name": f"n{i}", "boss's": "xy"[i % 2], "age": 20.0 + i} for i in range(6)]
    offers = suggestions.menu(events_of(PAIRS), "undirected", actors)["Attributes"]
    assert [(offer.term, offer.ticked) for offer in offers] == [
        ('same("boss\'s")', True),
        ("difference('age')", False),
    ]
