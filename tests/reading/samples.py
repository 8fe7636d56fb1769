"""One small sequence, and ways to look at what was read."""

import io

import openpyxl

from remstream.reading import read_events

HEADER = ["time", "sender", "receiver", "weight"]
ROWS = [(0.5, "Zoë", "007", 1.25), (2.0, "NA", "7", 1.0), (1234.5, "1e3", "Zoë", 3.0)]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
CSV = "time,sender,receiver,weight\n0.5,Zoë,007,1.25\n2,NA,7,1\n1234.5,1e3,Zoë,3\n"


def rows_of(events):
    senders = [events.names[code] for code in events.sender]
    receivers = [events.names[code] for code in events.receiver]
    return list(zip(events.time.tolist(), senders, receivers, events.weight.tolist(), strict=True))


def read(text, **options):
    return read_events(text.encode(), **options)


def at_times(times, **options):
    return read_events(
        [{"time": time, "sender": "a", "receiver": "b"} for time in times], **options
    )


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def parquet(frame, **options):
    file = io.BytesIO()
    frame.write_parquet(file, **options)
    return file.getvalue()
