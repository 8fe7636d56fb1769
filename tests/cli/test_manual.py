"""The examples and figures in the manual are true."""

import re
import shlex
from dataclasses import fields
from pathlib import Path

from remstream import limits
from remstream.reading import REQUEST_LIMITS, Limits, ReadOptions

DOCS = Path(__file__).parents[2] / "docs"
DATA, COMMANDS = ((DOCS / f"{page}.md").read_text("utf-8") for page in ("data", "command-line"))


def test_the_commands_run(run):
    script = "".join(re.findall(r"```sh\n(.*?)```", COMMANDS, re.DOTALL)).replace("\\\n", "")
    assert script
    for line in script.splitlines():
        outcome = run(*shlex.split(line)[1:])
        assert outcome.code == 0, outcome.err


def test_the_python_example_runs():
    (example,) = re.findall(r"```python\n(.*?)```", DATA, re.DOTALL)
    exec(example, {})


def test_every_option_and_limit_is_listed():
    assert [field.name for field in fields(ReadOptions) if f"`{field.name}`" not in DATA] == []
    figures = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    figures += [n for each in (Limits(), REQUEST_LIMITS) for n in (each.max_rows, each.max_cells)]
    assert [figure for figure in figures if f"| {figure:,} " not in DATA] == []
