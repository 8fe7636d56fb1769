"""setuptools' build backend, with compiled kernels added to a wheel.

They serve x86-64-v3 processors, under the Python and the numba that built the wheel. Anything else
compiles its own. An editable install is left to setuptools, and compiles nothing here.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import (  # noqa: F401 (the hooks that need no change)
    build_editable,
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

NEEDED_TO_COMPILE = ("numba", "numpy", "polars", "scipy")

# Random effects have kernels of their own, which the engine's warm-up does not reach.
CALL_EVERY_KERNEL = """
from remstream import Model, fit, simulate
from remstream.engine.likelihood.warmup import compile_all

compile_all()
events = simulate(Model("~ 1", actors=list("abcd")), [0], 50, seed=1)
fit(events, Model("~ (1 | sender)"))
"""


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    needed = [each for each in project["dependencies"] if each.startswith(NEEDED_TO_COMPILE)]
    return [*build_meta.get_requires_for_build_wheel(config_settings), "wheel", *needed]


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None
) -> str:
    name = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    wheel = Path(wheel_directory, name).resolve()
    try:
        _add_kernels(wheel)
    except (ImportError, subprocess.CalledProcessError) as error:
        print(f"The wheel has no compiled kernels, so its first fit will compile them: {error}")
    return name


def _add_kernels(wheel: Path) -> None:
    from remstream.kernels import cache

    if not cache.runs_shipped_kernels():  # to compile a kernel is to call it
        print("The wheel has no compiled kernels, since this processor could not run them.")
        return
    with tempfile.TemporaryDirectory() as folder:
        _python("-m", "wheel", "unpack", str(wheel), cwd=Path(folder))
        (root,) = Path(folder).iterdir()
        shipped = root / cache.SHIPPED.relative_to(Path(__file__).parent)
        target = {"NUMBA_CPU_NAME": cache.SHIPPED_CPU, "NUMBA_CPU_FEATURES": cache.SHIPPED_FEATURES}
        _python("-c", CALL_EVERY_KERNEL, cwd=root, NUMBA_CACHE_DIR=str(shipped), **target)
        for lock in shipped.glob("*.lock"):
            lock.unlink()
        _python("-m", "wheel", "pack", str(root), cwd=wheel.parent)


def _python(*arguments: str, cwd: Path, **variables: str) -> None:
    command = [sys.executable, "-B", *arguments]
    subprocess.run(command, cwd=cwd, env=os.environ | variables, check=True)
