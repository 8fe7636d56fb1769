import numpy as np
import pytest

from remstream.suggestion import model_for, read_with_options
from remstream_service.dashboard import suggestions

PAIRS = np.random.default_rng(0).permuted(np.tile(np.arange(6), (300, 1)), axis=1)[:, :2]


def menu_of(pairs, **options):
    rows = [{"sender": f"n{s}", "receiver": f"n{r}"} for s, r in pairs]
    events, options = read_with_options(rows, options, {})
    model = model_for(events, options)
    return model, suggestions.menu(model, options)


@pytest.mark.parametrize("pairs", [PAIRS, np.sort(PAIRS), np.add(PAIRS, [0, 10])])
def test_the_ticked_terms_are_the_suggested_models(pairs):
    model, menu = menu_of(pairs)
    offers = [offer for each in menu.values() for offer in each]
    assert "~ " + " + ".join(o.term for o in offers if o.ticked) == model.to_dict()["formula"]
    assert len({offer.term for offer in offers}) == len(offers)
    assert offers[0].meaning.endswith("time since the dyad's last event")


def test_attributes_are_offered_by_their_kind():
    actors = [{"name": f"n{i}", "boss's": "xy"[i % 2], "age": 20.0 + i} for i in range(6)]
    offers = menu_of(PAIRS, directed=False, actors=actors)[1]["Attributes"]
    assert [offer.term for offer in offers] == ['same("boss\'s")', "difference('age')"]
