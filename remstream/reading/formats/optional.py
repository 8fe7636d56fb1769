"""The formats that need the extra `formats`: R, Stata, SPSS, and .xls and .ods workbooks."""

import io
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from remstream.errors import InputError
from remstream.reading.formats import isolation
from remstream.reading.formats.sheets import Sheet
from remstream.reading.options import Limits
from remstream.reading.values.instants import EPOCH

NAMES = {"rds": "R", "dta": "Stata", "sav": "SPSS", "xls": "Excel", "ods": "OpenDocument"}


def read(file_format: str, data: bytes, limits: Limits) -> list[Sheet]:
    name = NAMES[file_format]
    if limits.untrusted:
        return pickle.loads(isolation.convert_in_child(__name__, name, data, limits))
    return _sheets(name, data, limits)


def _sheets(name: str, data: bytes, limits: Limits) -> list[Sheet]:
    readers = {"R": _r_objects, "Stata": _stata, "SPSS": _spss}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")  # about R classes that it lacks
            return list(readers.get(name, _workbook)(data, limits))
    except ImportError:
        raise InputError(
            f"Reading this {name} file needs an extra: pip install '.[formats]' in remstream's "
            "folder. Or save the table as CSV."
        ) from None
    except (InputError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in a library's Rust code is no Exception
        raise InputError(
            f"The {name} file cannot be read ({str(error)[:200]}). It may be damaged, or protected "
            "by a password. Save it as CSV."
        ) from None


def _workbook(data: bytes, limits: Limits) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for about in book.sheets_metadata:
        sheet = book.get_sheet_by_name(about.name)
        last_row, last_column = sheet.end or (0, 0)
        limits.check(cells=last_row * (last_column + 1))
        cells = sheet.to_python(skip_empty_area=False)
        yield Sheet(about.name, cells, about.visible == SheetVisibleEnum.Visible)


def _stata(data: bytes, limits: Limits) -> Iterator[Sheet]:
    from pyreadstat import read_dta

    yield _labelled_frame(read_dta, data, limits)


def _spss(data: bytes, limits: Limits) -> Iterator[Sheet]:
    from pyreadstat import read_sav

    yield _labelled_frame(read_sav, data, limits)


def _labelled_frame(read_file: Callable[..., Any], data: bytes, limits: Limits) -> Sheet:
    """Value labels replace their codes if they tell all the codes in use apart.

    Stata's `encode` numbers each column on its own, so a code means nothing without its label.
    """
    arrays, about = read_file(io.BytesIO(data), output_format="dict")
    limits.check(rows=about.number_rows or 0, columns=len(arrays))
    columns = {heading: [v if v == v else None for v in cells] for heading, cells in arrays.items()}
    labelled = {h: labels for h, labels in about.variable_value_labels.items() if h in columns}
    in_use = {heading: set(columns[heading]) - {None} for heading in labelled}
    factors = []
    for heading, labels in labelled.items():
        # Columns with the same labels, such as senders and receivers, are treated alike.
        codes = set().union(*(in_use[other] for other in labelled if labelled[other] == labels))
        if codes <= labels.keys() and len({labels[code] for code in codes}) == len(codes):
            columns[heading] = [labels.get(code) for code in columns[heading]]
            factors.append(heading)
    body = list(zip(*columns.values(), strict=True))
    return Sheet("data", body, header=list(columns), categorical=factors)


class RFrame(NamedTuple):
    columns: Mapping[str, Any]
    row_names: Any


class RFactor(list[Any]):
    """The labels of a factor's values."""


def _r_objects(data: bytes, limits: Limits) -> Iterator[Sheet]:
    import rdata

    parsed = rdata.parser.parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
    constructors: Any = {
        "data.frame": lambda columns, about: RFrame(columns, about["row.names"]),
        "factor": lambda codes, about: RFactor(
            _converted(codes, lambda code: str(about["levels"][code - 1]))
        ),
        "Date": lambda days, _: _converted(days, lambda n: (EPOCH + timedelta(days=n)).date()),
        "POSIXct": lambda seconds, _: _converted(seconds, lambda n: EPOCH + timedelta(seconds=n)),
        "integer64": lambda bits, _: np.ma.masked_equal(np.asarray(bits).view(np.int64), -(2**63)),
    }
    converted = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
    yield from _r_tables("data", converted, limits)


def _r_tables(title: str, value: Any, limits: Limits) -> Iterator[Sheet]:
    """The data frames and matrices in an object, which may be a named list of them."""
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _r_tables(str(name), member, limits)
    elif isinstance(value, RFrame) and isinstance(value.columns, Mapping):
        header = [str(heading) for heading in value.columns]
        factors = [str(h) for h, column in value.columns.items() if isinstance(column, RFactor)]
        columns = [_r_cells(column) for column in value.columns.values()]
        yield _r_sheet(title, header, columns, value.row_names, limits)._replace(
            categorical=factors
        )
    elif getattr(value, "ndim", 0) == 2:
        row_names, column_names = (_dimension_names(value, axis) for axis in (0, 1))
        header = [""] * value.shape[1] if column_names is None else _r_cells(column_names)
        yield _r_sheet(title, header, _r_cells(value.T), row_names, limits)


def _dimension_names(matrix: Any, axis: int) -> Any:
    """rdata gives a matrix with names as an xarray."""
    has_names = hasattr(matrix, "dims") and matrix.dims[axis] in matrix.coords
    return matrix.coords[matrix.dims[axis]] if has_names else None


def _r_sheet(
    title: str, header: list[str], columns: list[list[Any]], row_names: Any, limits: Limits
) -> Sheet:
    """Row names that are text become a first column without a heading, as in write.csv."""
    limits.check(rows=max(map(len, columns), default=0), columns=len(columns))
    names = [] if row_names is None else _r_cells(row_names)
    if names and all(isinstance(name, str) for name in names):
        header, columns = ["", *header], [names, *columns]
    return Sheet(title, list(zip(*columns, strict=False)), header=header)


def _r_cells(vector: Any) -> list[Any]:
    """A vector as plain values, with None or NaN for NA. In a list column each cell is a list."""
    if isinstance(vector, Mapping):
        vector = list(vector.values())
    if isinstance(vector, list):
        return [_r_cells(cell) if hasattr(cell, "ndim") else cell for cell in vector]
    return getattr(vector, "values", vector).tolist()


def _converted(vector: Any, convert: Callable[[Any], Any]) -> list[Any]:
    return [convert(n) if n is not None and np.isfinite(n) else None for n in _r_cells(vector)]


def _pickled(name: str, data: bytes, limits: Limits) -> bytes:
    sheets = _sheets(name, data, limits)
    n_cells = n_characters = 0
    for row in (row for sheet in sheets for row in sheet.rows):
        n_cells += len(row)
        n_characters += sum(len(cell) for cell in row if isinstance(cell, str))
    limits.check(size=n_characters, cells=n_cells)  # many cells may share one long text
    return pickle.dumps(sheets)


if __name__ == "__main__":
    sys.exit(isolation.serve_parent(_pickled))
