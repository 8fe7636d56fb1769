"""A real nginx on loopback, in front of a server."""

import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from tests.rigs.processes import eventually, free_port, listens

CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server {{ listen 127.0.0.1:{port}; {locations} }}
}}
"""


@contextmanager
def running_nginx(folder, locations):
    """Yields its port."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("nginx is not installed")
    port = free_port()
    (folder / "nginx.conf").write_text(CONFIGURATION.format(port=port, locations=locations))
    with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            eventually(lambda: listens(port), 30)
            yield port
        finally:
            process.terminate()
