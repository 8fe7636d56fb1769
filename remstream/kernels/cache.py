"""Keeps compiled kernels on disk.

numba's own cache checks file times, which an installation changes, and only those of a kernel's own
file. Here a file's name holds a digest of everything that the machine code depends on.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from remstream.progress import compiling

SHIPPED = Path(__file__).parent / "compiled"  # only a wheel has it; see build_backend.py
SHIPPED_CPU = "x86-64-v3"
SHIPPED_FEATURES = "+avx,+avx2,+bmi,+bmi2,+cx16,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sse4.2,+xsave"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


_SOURCE = _digest(
    [p.read_bytes() for p in sorted(Path(__file__).parent.rglob("*.py")) if p.name != "cache.py"],
    numba.__version__,
    sys.version_info[:2],
)


def _folders() -> list[Path]:
    """Where kernels are looked for. The first that can be written to takes new ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    users = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return [Path(__file__).parent / "__pycache__", users / "remstream"]


def _machine() -> tuple[str, str, str]:
    """The system, the processor and its features, for which numba compiles."""
    return cpu_target.target_context.codegen().magic_tuple()


def runs_shipped_kernels() -> bool:
    return set(SHIPPED_FEATURES.split(",")) <= set(_machine()[2].split(","))


def _name(kernel: str, signature: Any, machine: tuple[str, str, str]) -> str:
    return f"{kernel}-{_SOURCE}-{_digest(str(signature), machine)}.nbc"


def _existing(kernel: str, signature: Any) -> list[Path]:
    """The files that this machine could run."""
    paths = [folder / _name(kernel, signature, _machine()) for folder in _folders()]
    if runs_shipped_kernels():
        shipped_for = (_machine()[0], SHIPPED_CPU, SHIPPED_FEATURES)
        paths.append(SHIPPED / _name(kernel, signature, shipped_for))
    return [path for path in paths if os.access(path, os.R_OK)]


def _save(name: str, contents: bytes) -> bool:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            partial = folder / f"{uuid.uuid4().hex}.partial"
            partial.write_bytes(contents)
            partial.replace(folder / name)
            return True
    return False


def is_cold() -> bool:
    """Whether nobody has yet begun to compile this source for this machine."""
    return not _existing("begun", None)


def mark_begun() -> bool:
    """Returns whether there is a folder to keep kernels in."""
    return _save(_name("begun", None, _machine()), b"")


@contextmanager
def _only_process_at(kernel: str) -> Iterator[None]:
    """Waits while another process compiles the kernel. Without a lock to be had, both compile."""
    with ExitStack() as stack:
        for folder in _folders():
            with suppress(OSError, ImportError):
                import fcntl  # Windows lacks it

                folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((folder / f"{kernel}-{_SOURCE}.lock").open("w"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, lock, fcntl.LOCK_UN)  # a fork may share the file
                break
        yield


class KernelCache(NullCache):
    """Stands between a kernel and numba's compiler, so that it is compiled once for a machine."""

    def __init__(self, dispatcher: Any) -> None:
        self.name, self._context = dispatcher.__name__, dispatcher.targetctx
        self._compile = dispatcher._compiler.compile
        dispatcher._cache, dispatcher._compiler.compile = self, self._compile_once

    def load_overload(self, signature: Any, context: Any) -> Any:
        for path in _existing(self.name, signature):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return CompileResult._rebuild(context, *pickle.loads(path.read_bytes()))
        return None

    def _compile_once(self, signature: Any, return_type: Any) -> Any:
        compiling.set()
        try:
            with _only_process_at(self.name):
                if meanwhile := self.load_overload(signature, self._context):
                    code = meanwhile.entry_point, meanwhile.fndesc, [meanwhile.library]
                    self._context.insert_user_function(*code)  # as numba does after loading
                    return meanwhile
                compiled = self._compile(signature, return_type)
                _save(_name(self.name, signature, _machine()), dumps(compiled._reduce()))
                return compiled
        finally:
            compiling.clear()
