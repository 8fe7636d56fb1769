import subprocess
import sys

from tests.rigs.sequences import rows
from tests.service.support import put

CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance"
)
# Most requests go to a stream and a group that exist, and do not wait for long.
CONFIG = """
[dictionaries.names]
values = ["demo"]

[parameters]
"query.timeout" = 1

[[operations]]
exclude-method = "DELETE"
parameters = { "path.name" = { dictionary = "names", probability = 0.7 }, "query.timeout" = 1 }
"""


def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(server, client, tmp_path):
    for seed, name in enumerate(("demo", "other")):
        put(client, name, group="demo")
        client.post(
            f"/v1/streams/{name}/batches?wait=true", json=rows(100, seed)
        ).raise_for_status()
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    options = ["--checks", CHECKS, "--seed=1", "--max-examples=6", "--phases=examples,fuzzing"]
    run = subprocess.run(
        [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", *options],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and "generated" in run.stdout, run.stdout + run.stderr
