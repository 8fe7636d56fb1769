"""The public data sets, which are read in place and never committed."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("REMSTREAM_DATA", Path(__file__).parents[2] / "shared" / "data"))


def shared(relative):
    if not (FOLDER / relative).exists():
        pytest.skip(f"the public data set {relative} is absent; set REMSTREAM_DATA to its folder")
    return FOLDER / relative
