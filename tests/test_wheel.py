"""A wheel brings every kernel compiled."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from remstream.kernels import cache
from tests.rigs.processes import environment

ROOT = Path(__file__).parents[1]
FITS = """
import remstream

events = remstream.simulate(remstream.Model("~ 1", actors=range(30)), [0], 3000, seed=1)
for formula, options in [
    ("~ inertia(scaling='std') + otp(memory='window', memory_value=1)", {}),
    ("~ inertia(memory='decay', memory_value=1)", {"ordinal": True}),
    ("~ inertia(scaling='log1p')", {"sample": 20}),
    ("~ psABBA() + (1 | sender)", {}),
]:
    remstream.diagnose(events, remstream.Model(formula, **options))
print(remstream.__file__)
"""


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.skipif(not cache.runs_shipped_kernels(), reason="the processor is no x86-64-v3")
def test_fits_from_a_wheel_compile_nothing(tmp_path):
    uv = Path(sys.executable).with_name("uv")
    build = [
        uv,
        "build",
        "-q",
        "--build-constraints",
        ROOT / "constraints.txt",
        "-o",
        tmp_path,
        ROOT,
    ]
    subprocess.run(build, check=True)  # by way of an sdist, so that is whole too
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)

    kernels = tmp_path / "remstream/kernels"
    source = "".join(path.read_text("utf-8") for path in kernels.rglob("*.py"))
    shipped = {path.name.partition("-")[0] for path in kernels.glob("compiled/*.nbc")}
    assert shipped == {"begun", *re.findall(r"@kernel\ndef (\w+)", source)}

    env = environment(NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    printed = subprocess.check_output([sys.executable, "-c", FITS], cwd=tmp_path, env=env)
    assert printed.decode().startswith(str(tmp_path))
    assert not (tmp_path / "cache").exists()
