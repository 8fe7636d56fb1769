"""Unpacks untrusted binary files in a child process with capped memory and time.

A few bytes of such a file can ask for any amount of memory, and the compiled libraries that read
them end the process when they get none.
"""

import os
import subprocess
import sys
from collections.abc import Callable

from remstream.errors import InputError, TooLargeError
from remstream.reading.options import Limits

CHILD_SECONDS = 30
CHILD_BASE_BYTES = 2**29  # what the libraries take before they read anything
TOO_LARGE, REFUSED = 3, 4  # the child's exit codes


def convert_in_child(module: str, format_name: str, data: bytes, limits: Limits) -> bytes:
    """What `module` makes of the data. Run as a program, it must call `serve_parent`."""
    sizes = (limits.max_bytes, limits.max_rows, limits.max_cells)
    settings = {"POLARS_MAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", module, format_name, *map(str, sizes)],
            input=data,
            capture_output=True,
            timeout=CHILD_SECONDS,
            env=os.environ | settings,
        )
    except subprocess.TimeoutExpired:
        raise TooLargeError(f"The {format_name} file takes too long to unpack. Split it.") from None
    if child.returncode == 0:
        return child.stdout
    if child.returncode in (TOO_LARGE, REFUSED):
        error = TooLargeError if child.returncode == TOO_LARGE else InputError
        raise error(child.stdout.decode())
    raise TooLargeError(f"The {format_name} file is damaged, or needs too much memory. Split it.")


def serve_parent(convert: Callable[[str, bytes, Limits], bytes]) -> int:
    """Converts standard input to standard output, and returns the exit code."""
    format_name, max_bytes, max_rows, max_cells = sys.argv[1:]
    limits = Limits(int(max_bytes), int(max_rows), int(max_cells))
    _cap_memory(CHILD_BASE_BYTES + 4 * limits.max_bytes)
    try:
        content = convert(format_name, sys.stdin.buffer.read(), limits)
        limits.check(size=len(content))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode(errors="replace"))
        return TOO_LARGE if isinstance(error, TooLargeError) else REFUSED
    sys.stdout.buffer.write(content)
    return 0


def _cap_memory(cap: int) -> None:
    if sys.platform != "win32":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (cap if hard < 0 else min(cap, hard), hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
