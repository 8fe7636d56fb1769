"""Every column of an event survives slicing, joining, storing and saving."""

from dataclasses import fields, replace

import numpy as np
import pytest

from remstream.events import COLUMNS, Events
from remstream.reading import read_events
from remstream.streaming import serialization
from remstream_store.formats import PackedEvents

PLAIN = read_events(b"time,from,to,weight,type\n1,a,b,2,x\n2,b,c,1,y\n3,c,a,1,x", typed=True)
FULL = replace(PLAIN, end=np.array([4, np.inf, 3.5]), end_remainder=np.array([1e-17, 0, 0]))
ROUND_TRIPS = {
    "cut and joined": lambda events: Events.concat([events[:1], events[1:]]),
    "saved": lambda events: serialization.read(serialization.write(events))["state"],
    "stored": lambda events: PackedEvents().process_result_value(
        PackedEvents().process_bind_param(events, None), None
    ),
}


def test_every_array_of_events_is_a_listed_column():
    arrays = {field.name for field in fields(Events) if "ndarray" in str(field.type)}
    assert arrays - {"row"} == set(COLUMNS) == set(FULL.columns())


@pytest.mark.parametrize("events", [PLAIN, FULL])
@pytest.mark.parametrize("way", ROUND_TRIPS)
def test_columns_come_back_whole(way, events):
    np.testing.assert_equal(ROUND_TRIPS[way](events).columns(), events.columns())


def test_events_without_ends_joined_to_events_with_them_are_still_running():
    assert Events.concat([FULL[:1], PLAIN[1:]]).end.tolist() == [4, np.inf, np.inf]
