"""Log lines on standard error: JSON for machines, or the same fields as text for a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Any

from remstream_workers import log_context

_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    own = {key: value for key, value in vars(record).items() if key not in _BUILT_IN}
    return {**log_context.current(), **own}


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        } | _fields(record)
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class TextLines(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        # repr() keeps a user's text from moving the cursor or starting a line of its own.
        fields = "".join(f" {key}={value!r}" for key, value in _fields(record).items())
        clock = self.formatTime(record, "%H:%M:%S")
        return f"{clock} {record.levelname.lower():7} {record.message}{fields}"


def configure(level: str, style: str) -> None:
    as_text = style == "text" or (style == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(TextLines() if as_text else JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in ("remstream_service", "remstream_workers", "remstream_store"):
        logging.getLogger(package).setLevel(level.upper())
