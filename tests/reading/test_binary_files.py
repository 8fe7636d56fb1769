"""The files of R, Stata, SPSS and older spreadsheets."""

import io
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from rdata.conversion.to_r import DEFAULT_CLASS_MAP, build_r_object

from remstream.errors import InputError, TooLargeError
from remstream.reading import REQUEST_LIMITS, Limits, read_actors, read_dyads, read_events
from tests.reading.samples import RECORDS, ROWS, rows_of

WORKBOOKS = Path(__file__).parents[1] / "inputs" / "workbooks"
FRAME = pd.DataFrame(RECORDS).astype({"sender": object, "receiver": object})
WRITERS = {
    "rds": rdata.write_rds,
    "plain rds": lambda path, frame: rdata.write_rds(path, frame, compression=None),
    "ascii rds": lambda path, frame: rdata.write_rds(path, frame, file_format="ascii"),
    "rda": lambda path, frame: rdata.write_rda(path, {"n": 3, "mail": frame}, compression="xz"),
    "dta": lambda path, frame: pyreadstat.write_dta(frame, path),
    "old dta": lambda path, frame: frame.to_stata(path, write_index=False, version=114),
    "sav": lambda path, frame: pyreadstat.write_sav(frame, path),
    "zsav": lambda path, frame: pyreadstat.write_sav(frame, path, compress=True),
    "arrow": lambda path, _: pl.DataFrame(RECORDS).write_ipc(path),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_gives_the_same_events(form, path):
    WRITERS[form](path, FRAME)
    events = read_events(path)
    assert (rows_of(events), events.row.tolist(), events.warnings) == (ROWS, [1, 2, 3], ())
    with pytest.raises(TooLargeError):
        read_events(path, limits=Limits(max_rows=2))


@pytest.mark.parametrize("name", ["mail.xls", "mail.ods"])
def test_workbooks_keep_their_types_and_row_numbers(name):
    events = read_events(WORKBOOKS / name)
    assert [row[1:] for row in rows_of(events)] == [("Zoë", "007", 1.25), ("NA", "7", 1)]
    assert events.moment(0).plain() == "2024-01-25T15:04:05+00:00"
    assert events.row.tolist() == [4, 5]


@pytest.mark.parametrize("form", ["rda", "sav"])
def test_an_untrusted_file_gives_the_same_events(form, path):
    WRITERS[form](path, FRAME)
    assert rows_of(read_events(path, limits=REQUEST_LIMITS)) == ROWS


@pytest.mark.parametrize("form", ["plain rds", "dta", "sav"])
def test_a_file_cut_short_is_refused(form, path):
    WRITERS[form](path, FRAME)
    with pytest.raises(InputError, match=r"cannot be read.*Save it as CSV"):
        read_events(path.read_bytes()[:150])


@pytest.mark.parametrize(("form", "library"), [("rds", "rdata"), ("dta", "pyreadstat")])
def test_without_the_extra_the_error_names_it(form, library, path, monkeypatch):
    WRITERS[form](path, FRAME)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"\[formats\]"):
        read_events(path)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_labels_and_dates_of_stata_and_spss_are_used(write, path):
    frame = pd.DataFrame({"time": [datetime(1970, 1, 2, 0, 1), None], "src": [1, 2], "dst": [1, 2]})
    labels = {"src": {1: "ann", 2: "bob"}, "dst": {1: "bob", 2: "cy"}}
    write(frame, path, variable_value_labels=labels)
    assert rows_of(read_events(path, drop_incomplete=True)) == [(86_460, "ann", "bob", 1)]
    actors = pd.DataFrame({"id": [1, 2], "age": [99, None], "team": [1, 2], "mood": [1, 2]})
    write(actors, path, variable_value_labels={"team": {1: "red", 2: "blue"}, "mood": {1: "low"}})
    assert read_actors(path) == [
        {"name": "1", "age": 99, "team": "red", "mood": 1},
        {"name": "2", "age": None, "team": "blue", "mood": 2},
    ]


class RObject:
    """Numbers or a list with R's attributes."""

    def __init__(self, value, **attributes):
        self.value, self.attributes = value, attributes


def write_r(path, value):
    def construct(each, converter):
        plain = converter.convert_to_r_object(each.value)
        attributes = {key.replace("_", ".").rstrip("."): v for key, v in each.attributes.items()}
        return build_r_object(
            plain.info.type,
            value=plain.value,
            is_object="class" in attributes,
            attributes=converter.convert_to_r_attributes(attributes),
        )

    rdata.write_rds(path, value, constructor_dict={**DEFAULT_CLASS_MAP, RObject: construct})


def r_frame(row_names=(1, 2), **columns):
    about = {"names": np.array([*columns]), "row_names": np.array(row_names)}
    return RObject([*columns.values()], class_="data.frame", **about)


@pytest.mark.parametrize(
    ("classes", "values"), [(["POSIXct", "POSIXt"], [86_400.0, np.nan]), (["Date"], [1.0, np.nan])]
)
def test_r_s_dates_factors_and_list_columns_are_used(classes, values, path):
    time = RObject(np.array(values), class_=np.array(classes))
    receivers = [np.array(["b", "c"]), np.array(["a"])]
    write_r(path, r_frame(time=time, actor1=pd.Categorical(["a", "b"]), actor2=receivers))
    events = read_events(path, drop_incomplete=True)
    assert (rows_of(events), events.dated) == ([(86_400, "a", "b", 1), (86_400, "a", "c", 1)], True)


def test_r_s_matrices_and_row_names_are_used(path):
    names = np.array(["a", "b"])
    size = np.array([2, 2], np.int32)
    write_r(path, RObject(np.array([0.0, 0, 3, 0]), dim=size, dimnames=[names, names]))
    assert read_dyads(path) == [{"sender": "a", "receiver": "b", "table": 3}]
    write_r(path, r_frame(names, age=np.array([3.0, 4.0])))
    assert read_actors(path) == [{"name": "a", "age": 3}, {"name": "b", "age": 4}]
    write_r(path, RObject(np.array([1.5, 1, 2]), dim=np.array([1, 3], np.int32)))  # relevent's
    assert rows_of(read_events(path, header="time,from,to")) == [(1.5, "1", "2", 1)]


def test_one_of_several_r_objects_can_be_chosen(path):
    rdata.write_rda(path, {"mail": FRAME, "calls": FRAME[:1].reset_index(drop=True)})
    with pytest.raises(InputError, match=r"'mail', 'calls'.*--sheet"):
        read_events(path)
    assert len(read_events(path, sheet="calls")) == 1


@pytest.mark.parametrize(
    ("start", "named"), [(b'<?xml version="1.0"?><gexf>', "GEXF"), (b"*Vertices 3\n", "Pajek")]
)
def test_a_format_that_is_not_read_is_named(start, named):
    with pytest.raises(InputError, match=f"{named}.*Save it as CSV"):
        read_events(io.BytesIO(start))
