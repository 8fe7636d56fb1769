"""Keeps compiled kernels on disk.

numba's own cache checks file times, which an installation changes, and only those of a kernel's own
file. Here a file's name holds a digest of everything that the machine code depends on.
"""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


_SOURCE = _digest(
    [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))],
    numba.__version__,
    sys.version_info[:2],
)


def _folders() -> list[Path]:
    """Where kernels are looked for. The first that can be written to takes new ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    users = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return [Path(__file__).parent / "__pycache__", users / "remstream"]


class KernelCache(NullCache):
    """What numba asks for a kernel's machine code before compiling it, and hands it to after."""

    def __init__(self, name: str) -> None:
        self.stem = f"{name}-{_SOURCE}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        return f"{self.stem}-{_digest(str(signature), codegen.magic_tuple())}.nbc"

    def is_filled(self) -> bool:
        return any(any(folder.glob(f"{self.stem}-*.nbc")) for folder in _folders())

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders():
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                saved = (folder / self._file_name(signature, context.codegen())).read_bytes()
                return CompileResult._rebuild(context, *pickle.loads(saved))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in _folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                partial = folder / f"{uuid.uuid4().hex}.partial"
                partial.write_bytes(dumps(compiled._reduce()))
                partial.replace(folder / self._file_name(signature, compiled.codegen))
                return
