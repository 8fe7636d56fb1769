"""Reaches a stream of a running service over HTTP."""

import time
import uuid
from collections.abc import Sequence
from hashlib import sha256
from urllib.parse import quote, urlencode

import httpx
from pydantic_core import to_json

from remstream.documents import Document
from remstream.errors import InputError, Problem, RemstreamError
from remstream.events import Events
from remstream.progress import Progress
from remstream.reading import read_events
from remstream_service.exports import event_rows

PASSING = (429, 502, 503, 504)
REBUILDING = ("correction", "catching_up")  # meanwhile, a stream serves its old estimates


class SendError(RemstreamError):
    """The service or the broker refused, or could not be reached."""

    def __init__(self, message: str, status: int = 0, problems: Sequence[Problem] = ()) -> None:
        super().__init__(message)
        self.status, self.problems = status, problems


class Remote:
    """One stream of a service. Requests are tried again for up to `patience` seconds."""

    def __init__(self, url: str, stream: str, token: str | None, patience: float) -> None:
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
            headers = {"Authorization": f"Bearer {token}"} if token else {}
            self._client = httpx.Client(headers=headers, timeout=httpx.Timeout(120, connect=10))
        except (httpx.InvalidURL, ValueError):
            raise InputError("--url must be an address such as http://localhost:8000.") from None
        self._where = f"{address.scheme}://{address.netloc.decode()}"
        self._url = f"{str(address).rstrip('/')}/v1/streams/{quote(stream, safe='')}"
        self._patience = patience
        self._reached = False
        self.warnings: dict[str, None] = {}  # those in receipts, each once

    def close(self) -> None:
        self._client.close()

    def call(
        self, method: str, path: str = "", body: bytes | None = None, key: str | None = None
    ) -> Document:
        return self._request(method, path, body, key).json()

    def events(self, skip: int, like: Events) -> Events:
        """The stream's events, but for the first `skip`, with the columns of `like`."""
        lines = self._request("GET", f"/events?format=jsonl&skip={skip}").content
        typed, ends = like.type is not None, like.end is not None
        return read_events(lines, format="jsonl", self_loops=True, typed=typed, ends=ends)

    def _request(
        self, method: str, path: str, body: bytes | None = None, key: str | None = None
    ) -> httpx.Response:
        headers = {"Content-Type": "application/json"} | ({"Idempotency-Key": key} if key else {})
        deadline, pause = time.monotonic() + self._patience, 0.1
        while True:
            try:
                response = self._client.request(
                    method, self._url + path, content=body, headers=headers
                )
            except httpx.HTTPError as error:
                failure = SendError(
                    f"Cannot reach {self._where}: {str(error) or type(error).__name__}. "
                    "Check --url, and that `remstream serve` is running."
                )
                if not self._reached:  # more likely a wrong address than a restart
                    raise failure from None
            else:
                self._reached = True
                if response.is_success and "json" in response.headers.get("content-type", ""):
                    return response
                failure = self._refusal(response)
                if response.status_code not in PASSING:
                    raise failure
                asked = response.headers.get("retry-after", "")
                pause = min(float(asked), 60) if asked.isdecimal() else pause
            if time.monotonic() + pause > deadline:
                raise failure
            time.sleep(pause)
            pause = min(2 * pause, 2)

    def send(
        self,
        parts: Sequence[Events],
        route: str,
        progress: Progress,
        salt: str = "",
        chosen: bool = False,
    ) -> int:
        """Returns how many events the service had from an identical run with the same `salt`."""
        # Keys follow from the content, so that two runs at once store it once. Events without
        # times can truly repeat, so theirs are new each run.
        chain = sha256((route + salt).encode() if parts[0].timed else uuid.uuid4().bytes)
        # The stream's definition may expect types under another heading, and have a condition on
        # columns that these events have left behind.
        query = {} if parts[0].type is None else {"type_column": "type"}
        query |= {"where": "sender != ''"} if chosen else {}
        path = f"/{route}?{urlencode(query)}".removesuffix("?")
        sent = repeated = 0
        total = sum(map(len, parts))
        for part in parts:
            progress("Sending", sent, total)
            body = to_json(event_rows(part))
            chain.update(body)
            try:
                receipt = self.call("POST", path, body, chain.hexdigest())
            except SendError as error:
                raise SendError(f"{_in_file(error, part)}\n{_so_far(sent)}") from None
            sent += len(part)
            if receipt["repeated"]:
                repeated += len(part)
            else:
                self.warnings |= dict.fromkeys(receipt["warnings"])
        return repeated

    def wait(self, progress: Progress) -> Document:
        """Closes the buffer, and returns the estimates once all that was sent is pooled."""
        last = self.call("POST", "/flush")["batch"]
        while True:
            status = self.call("GET", "?tables=false")
            # A correction may leave fewer batches than `last`.
            is_pooled = status["n_batches"] >= last or status["state"] == "current"
            if is_pooled and status.get("waiting_for") not in REBUILDING:
                break
            if status["state"] in ("parked", "paused"):
                halted = "the stream is {state}. {reason}".format(**status)
                raise SendError(f"The events are stored, but {halted}")
            progress("Waiting for a worker to fit them", status["n_batches"], last)
            time.sleep(0.1)
        return self.call("GET", "/estimates")

    def _refusal(self, response: httpx.Response) -> SendError:
        status = response.status_code
        try:
            document = response.json()
            problems = [Problem(**each) for each in document["errors"]]
        except (ValueError, KeyError, TypeError):
            return SendError(f"{self._where} answered {status}, and not as remstream does.", status)
        if status in (401, 403) and "token" in document["detail"]:
            why = "The service wants a valid token." if status == 401 else document["detail"]
            return SendError(f"{why} Give one with --token, or in REMSTREAM_WRITE_TOKEN.", status)
        return SendError(document["detail"], status, problems)


def _in_file(error: SendError, part: Events) -> str:
    """The service counts rows within a request; the user wants those of the file."""
    if not error.problems:
        return str(error)
    problems = [p._replace(row=p.row and int(part.row[p.row - 1])) for p in error.problems]
    return str(InputError.of(problems))


def _so_far(sent: int) -> str:
    return f"The first {sent:,} events are stored; the rest are not." if sent else "None was sent."
