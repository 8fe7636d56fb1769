"""Logs an outage when it begins, now and then while it lasts, and when it ends."""

import logging
import time

logger = logging.getLogger(__name__)


class Outage:
    RETRY_SECONDS = 0.5
    REMINDER_SECONDS = 30.0

    def __init__(self, of: str = "the database") -> None:
        self._of = of
        self._reported: float | None = None

    def report(self, error: Exception | str) -> None:
        now, last = time.monotonic(), self._reported
        if last is None or now - last > self.REMINDER_SECONDS:
            self._reported = now
            logger.warning(f"waiting for {self._of}", extra={"reason": str(error)})

    def end(self) -> None:
        if self._reported is not None:
            self._reported = None
            logger.info(f"{self._of} is back")
