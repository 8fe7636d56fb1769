"""The demo's wait for its first estimate, compiling first: python -m benchmarks.first_estimate"""

import tempfile
import time
from pathlib import Path

from tests.rigs.processes import eventually, serving


def has_estimates(server):
    return server.client.get("/v1/streams/demo/estimates").json().get("coefficients")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        cache = Path(name, "cache")
        with serving(Path(name), "--demo", env={"NUMBA_CACHE_DIR": str(cache)}) as server:
            up = time.time()
            eventually(lambda: has_estimates(server), 600, every=0.5)
            print(f"The first estimate came {time.time() - up:.0f} s after the service was up.")
        for path in sorted(cache.glob("*.nbc"), key=lambda path: path.stat().st_mtime):
            print(f"{path.stat().st_mtime - up:5.0f} s  {path.name.partition('-')[0]}")
