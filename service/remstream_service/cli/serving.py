"""Flags of the commands that run or reach the service. Most are an environment variable too."""

from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from remstream.errors import InputError

if TYPE_CHECKING:
    from remstream_store.database import Database


def setting(name: str, metavar: str | None, text: str, **more: Any) -> Any:
    variable = "REMSTREAM_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=variable, metavar=metavar, help=text, **more)


DatabaseFlag = Annotated[
    str, setting("database", "URL", "postgresql://USER:PASSWORD@HOST/NAME, or a SQLite file.")
]
MaxBacklogFlag = Annotated[
    int, setting("max-backlog", "N", "Take no more from N unfitted events in a stream.", min=1)
]
MemoryBudgetFlag = Annotated[
    int | None,
    setting("memory-budget", "MIB", "For all fits together. Default: 2/3 of the memory.", min=256),
]
HealthFileFlag = Annotated[
    Path | None, setting("health-file", "FILE", "Touched every few seconds while all is well.")
]
BrokersFlag = Annotated[str | None, setting("brokers", "HOST:PORT", "Kafka brokers, with commas.")]
ResultsTopicFlag = Annotated[
    str | None, setting("results-topic", "T", "Publish each pooled batch to this Kafka topic.")
]
TokenFlag = Annotated[
    str | None,
    typer.Option("--token", envvar="REMSTREAM_WRITE_TOKEN", metavar="T", help="Its token."),
]
PatienceFlag = Annotated[
    float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="How long to keep retrying.")
]

DATABASE = "remstream.db"
MAX_BACKLOG = 1_000_000
PATIENCE = 300


@dataclass(frozen=True)
class ProcessFlags:
    database: DatabaseFlag = DATABASE
    stall_timeout: Annotated[
        float,
        setting(
            "stall-timeout",
            "SECONDS",
            "If this process is silent for so long, others take over its work.",
            min=1,
            max=86_400,
        ),
    ] = 15.0
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        setting("log-level", None, "The least logged."),
    ] = "info"
    log_format: Annotated[
        Literal["auto", "json", "text"], setting("log-format", None, "auto: text in a terminal.")
    ] = "auto"

    def start(self) -> "Database":
        """Sets up logging, and returns the database."""
        from remstream_service import logs
        from remstream_store.database import Database

        logs.configure(self.log_level, self.log_format)
        return Database(self.database, self.stall_timeout)


@dataclass(frozen=True)
class KafkaFlags:
    brokers: BrokersFlag = None
    kafka: Annotated[
        list[str] | None, setting("kafka", "KEY=VALUE", "A librdkafka setting; may be repeated.")
    ] = None
    kafka_config: Annotated[
        Path | None, setting("kafka-config", "FILE", "A file of such lines: the place for secrets.")
    ] = None

    def settings(self) -> dict[str, str]:
        try:
            text = self.kafka_config.read_text("utf-8-sig") if self.kafka_config else ""
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "it is not UTF-8 text"
            raise InputError(f"Cannot read {self.kafka_config}: {reason}.") from None
        lines = {f"Line {n} of {self.kafka_config}": t for n, t in enumerate(text.split("\n"), 1)}
        lines |= {f"--kafka number {n}": t for n, t in enumerate(self.kafka or [], 1)}
        settings = {}
        for where, line in lines.items():
            if line.strip() and not line.lstrip().startswith("#"):
                key, equals, value = line.partition("=")
                if not equals:  # not echoed, since it may be a secret
                    raise InputError(f"{where} has no '='; expected KEY=VALUE.")
                settings[key.strip()] = value.strip()
        if self.brokers:
            settings["bootstrap.servers"] = self.brokers
        if "bootstrap.servers" not in settings:
            raise InputError("Give Kafka's address with --brokers HOST:PORT.")
        return settings

    def publishing(self, database: "Database", topic: str | None) -> AbstractContextManager[None]:
        if topic is None:
            return nullcontext()
        from remstream_service.publisher import publishing

        return publishing(database, topic, self.settings())


def opening(url: str) -> "closing[Database]":
    from remstream_store.database import Database

    return closing(Database(url))


def checked_token(name: str, token: str | None) -> str | None:
    token = (token or "").strip()
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"The {name} must be ASCII without spaces, to fit in an HTTP header.")
    return token or None
