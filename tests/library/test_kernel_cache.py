"""Kernels are compiled once for a source and a machine. A toy stands in for the slow ones."""

import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import remstream
from remstream.engine.likelihood import warmup
from remstream.kernels import cache
from remstream.progress import COMPILING

TOY = """
from remstream.kernels.jit import kernel

@kernel
def double(x):
    return {factor} * x
"""
# Prints the result, and whether numba's compiler ran.
CALL = """
from numba.core import event
from remstream.kernels.toy import double

with event.install_recorder("numba:run_pass") as passes:
    print(double(21), bool(passes.buffer))
"""
CALLED = """
import gc, runpy
from numba.core.registry import CPUDispatcher as Kernel

runpy.run_module("remstream.engine.likelihood.warmup", run_name="__main__")
print(*(each.__name__ for each in gc.get_objects() if type(each) is Kernel and each.signatures))
"""
FOR_SHIPPING = {"NUMBA_CPU_NAME": cache.SHIPPED_CPU, "NUMBA_CPU_FEATURES": cache.SHIPPED_FEATURES}


@pytest.fixture
def kernels(tmp_path):
    """A copy of the cache's code, with the toy as its only kernel."""
    source, folder = Path(remstream.__file__).parent, tmp_path / "remstream/kernels"
    folder.mkdir(parents=True)
    for name in "__init__ progress kernels/__init__ kernels/cache kernels/jit".split():  # noqa: SIM905
        shutil.copy(source / f"{name}.py", folder.parent / f"{name}.py")
    (folder / "toy.py").write_text(TOY.format(factor=2))
    return folder


def start(kernels, code=CALL, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= {"XDG_CACHE_HOME": str(kernels.parents[1] / "users")} | variables
    command = [sys.executable, "-B", "-c", code]
    return subprocess.Popen(command, cwd=kernels.parents[1], env=env, stdout=subprocess.PIPE)


def printed(process):
    return process.communicate()[0].decode().strip()


def run(*arguments, **variables):
    return printed(start(*arguments, **variables))


def test_a_kernel_is_compiled_again_for_new_source_and_not_for_new_file_times(kernels):
    assert run(kernels) == "42 True"
    os.utime(kernels / "toy.py", (0, 0))
    assert run(kernels) == "42 False"
    (kernels / "toy.py").write_text(TOY.format(factor=3))
    assert run(kernels) == "63 True"


def test_a_damaged_file_is_replaced(kernels):
    run(kernels)
    (saved,) = kernels.glob("__pycache__/double-*.nbc")
    saved.write_bytes(saved.read_bytes()[:100])
    assert [run(kernels), run(kernels)] == ["42 True", "42 False"]


def test_the_users_folder_serves_where_the_source_cannot_be_written_to(kernels):
    (kernels / "__pycache__").touch()
    assert [run(kernels), run(kernels)] == ["42 True", "42 False"]
    assert run(kernels, NUMBA_CACHE_DIR=str(kernels / "toy.py/none")) == "42 True"


def test_of_several_processes_only_one_compiles(kernels):
    processes = [start(kernels) for _ in range(3)]
    assert sorted(map(printed, processes)) == ["42 False", "42 False", "42 True"]


def test_only_the_first_process_on_a_machine_says_so_and_starts_a_second(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("REMSTREAM_THREADS", "2")
    monkeypatch.setattr(warmup, "_compile_beside", (started := threading.Event()).set)
    said = []
    for _ in range(2):
        monkeypatch.setattr(warmup, "_ready", threading.Event())
        warmup.warm_up(lambda label, done, total: said.append(label))
    assert said == [COMPILING]
    assert started.wait(60)


def test_the_second_process_calls_every_kernel_but_those_of_random_effects():
    source = Path(cache.__file__).parent
    code = "".join(path.read_text("utf-8") for path in source.rglob("*.py"))
    wanted = set(re.findall(r"@kernel\ndef (\w+)", code)) - {"add_by_index", "note_readings"}
    assert wanted <= set(subprocess.check_output([sys.executable, "-c", CALLED], text=True).split())


@pytest.mark.skipif(not cache.runs_shipped_kernels(), reason="the processor is no x86-64-v3")
def test_shipped_kernels_serve_only_the_machines_that_can_run_them(kernels):
    begin = "from remstream.kernels import cache\nprint(cache.is_cold(), end=' ')\n"
    shipping = FOR_SHIPPING | {"NUMBA_CACHE_DIR": str(kernels / "compiled")}
    assert run(kernels, f"{begin}cache.mark_begun(){CALL}", **shipping) == "True 42 True"
    assert run(kernels, begin + CALL) == "False 42 False"
    assert run(kernels, begin + CALL, NUMBA_CPU_NAME="generic") == "True 42 True"
    other_numba = "import numba; numba.__version__ += '.1'\n"
    assert run(kernels, other_numba + begin + CALL) == "True 42 True"
