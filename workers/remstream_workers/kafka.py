"""Kafka clients, with the user's librdkafka settings and without their secrets in the log."""

import logging
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import KafkaException

from remstream.errors import InputError

Client = TypeVar("Client")

_SECRET = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.config")

logger = logging.getLogger("remstream_workers.librdkafka")


class _Redactor(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.secrets: set[str] = set()

    def clean(self, text: str) -> str:
        for secret in self.secrets:
            text = text.replace(secret, "***")
        return text

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = self.clean(record.getMessage()), None
        return True


_redactor = _Redactor()
logger.addFilter(_redactor)


def client(
    kind: Callable[[dict[str, Any]], Client],
    defaults: Mapping[str, Any],
    given: Mapping[str, str],
) -> Client:
    _redactor.secrets |= {value for key, value in given.items() if value and _SECRET.search(key)}
    try:
        return kind({"client.id": "remstream", **defaults, **given, "logger": logger})
    except (KafkaException, ValueError, TypeError) as error:
        cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
        raise InputError(
            f"Kafka's client refuses a setting: {_redactor.clean(cause)}. "
            "Settings are named as in librdkafka's CONFIGURATION.md."
        ) from None
