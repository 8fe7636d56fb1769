"""JSON, downloads, and errors as RFC 9457 problem documents."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic_core import to_json
from starlette.exceptions import HTTPException

from remstream.errors import FormatError, InputError, Problem, RemstreamError, TooLargeError
from remstream_store.errors import ConflictError, ForbiddenError, NotFoundError, UnavailableError
from remstream_workers.intake import BacklogError

PROBLEM = "application/problem+json"
LISTED_PROBLEMS = 100
RETRY_AFTER = {"Retry-After": "1"}

_STATUSES: dict[type[Exception], int] = {
    TooLargeError: 413,
    InputError: 422,
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    BacklogError: 429,
    UnavailableError: 503,
    FormatError: 503,
}

logger = logging.getLogger(__name__)


class Json(JSONResponse):
    """Several times quicker than the default, and writes null for what is not finite."""

    def render(self, content: Any) -> bytes:
        self._content = content
        return to_json(content, inf_nan_mode="null")

    def add_warnings(self, warnings: list[str]) -> None:
        """Where there are estimates for two sides, each side gets them."""
        by_side = self._content.keys() <= {"sender", "receiver"}
        for document in self._content.values() if by_side else [self._content]:
            document["warnings"] = [*document.get("warnings", []), *warnings]
        self.body = self.render(self._content)
        self.headers["Content-Length"] = str(len(self.body))


def download(parts: Iterable[str | bytes], media_type: str, filename: str) -> StreamingResponse:
    disposition = f"attachment; filename*=UTF-8''{quote(filename, safe='')}"
    return StreamingResponse(parts, 200, {"Content-Disposition": disposition}, media_type)


def problem(
    status: int,
    detail: str,
    problems: Sequence[Problem] = (),
    headers: Mapping[str, str] | None = None,
) -> Json:
    document = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail.encode(errors="backslashreplace").decode(),
        "errors": [each._asdict() for each in problems[:LISTED_PROBLEMS]],
    }
    return Json(document, status, headers, PROBLEM)


def invalid(errors: Iterable[Any]) -> InputError:
    """Pydantic's findings as the product's own error."""
    problems = []
    for error in errors:
        field = ".".join(str(part) for part in error["loc"] if part not in ("query", "path"))
        message = error["msg"].removeprefix("Value error, ").rstrip(".")
        if error["type"] == "extra_forbidden":
            message = "There is no such option"
        text = f"{field}: {message[:1].lower()}{message[1:]}" if field else message
        problems.append(Problem(None, field or None, text, "See /docs for what is expected."))
    return InputError.of(problems)


def refused(request: Request | None, error: Exception) -> Json:
    if isinstance(error, RequestValidationError):
        error = invalid(error.errors())
    status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 409)
    detail = str(error)
    if isinstance(error, UnavailableError):
        # Where the database is stays in the log: /readyz answers anyone.
        logger.warning("refused a request", extra={"reason": detail})
        detail = "The database is unavailable. Try again, with the same Idempotency-Key if any."
    headers = RETRY_AFTER if status in (429, 503) else None
    return problem(status, detail, getattr(error, "problems", ()), headers)


def _not_routed(request: Request, error: Exception) -> Json:
    assert isinstance(error, HTTPException)
    hint = ". See /docs for the routes." if error.status_code in (404, 405) else ""
    return problem(error.status_code, f"{error.detail}{hint}", headers=error.headers)


def _broken(request: Request, error: Exception) -> Json:
    return problem(500, "This is a fault in remstream. The server's log has the details.")


def handle_errors(app: FastAPI) -> None:
    app.add_exception_handler(RemstreamError, refused)
    app.add_exception_handler(RequestValidationError, refused)
    app.add_exception_handler(HTTPException, _not_routed)
    app.add_exception_handler(Exception, _broken)
