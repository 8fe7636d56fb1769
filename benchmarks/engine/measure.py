"""Times whole processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

COMMAND = Path(sys.executable).with_name("remstream")
BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its .pyc files


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    output: str

    @property
    def document(self):
        return json.loads(self.output)

    def distance(self, reference):
        """The largest distance from a reference fit, in its standard errors."""
        found = [row["estimate"] for row in self.document["coefficients"]]
        return np.abs((np.array(found) - reference["estimate"]) / reference["se"]).max()


def measure(*command, **environment):
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            [str(part) for part in command],
            stdout=output,
            stderr=errors,
            env=os.environ | BYTECODE | environment,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - start, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        return Measured(seconds, megabytes, output.read())


def fit(events, *options, **environment):
    return measure(COMMAND, "fit", events, "--json", *options, **environment)
