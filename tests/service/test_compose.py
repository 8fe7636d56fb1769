"""No container engine is needed: the file is validated, and its commands run as processes."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import yaml

from tests.rigs.brokers import java, running_nodes
from tests.rigs.postgres import PASSWORD
from tests.rigs.processes import Process, environment, eventually, free_port
from tests.rigs.sequences import assert_same_estimates, cut, library_stream, rows
from tests.service.support import DEFINITION, put

ROOT = Path(__file__).parents[2]
SECRETS = {"POSTGRES_PASSWORD": PASSWORD, "REMSTREAM_READ_TOKEN": "r", "REMSTREAM_WRITE_TOKEN": "w"}


def test_the_compose_file_is_valid_and_insists_on_its_secrets(tmp_path):
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)  # away from any .env
    for secrets in (SECRETS, SECRETS | {"REMSTREAM_WRITE_TOKEN": ""}):
        command, env = ["docker-compose", "config", "-q"], environment(**secrets)
        run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert (run.returncode == 0) == (secrets is SECRETS), run.stderr


def test_the_recipe_for_secrets_keeps_those_that_exist(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/operating.md").read_text("utf-8"), re.S)
    (recipe,) = [block.partition("docker compose")[0] for block in blocks if ".env" in block]
    written = []
    for _ in range(2):
        subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, check=True)
        written.append((tmp_path / ".env").read_text())
    secrets = dict(line.split("=") for line in written[0].split())
    assert secrets.keys() == SECRETS.keys() and len(set(secrets.values())) == 3
    assert written[0] == written[1] and (tmp_path / ".env").stat().st_mode & 0o077 == 0


@pytest.fixture
def broker():
    """With the file's settings and its topic, but on loopback."""
    text, ports = (ROOT / "docker-compose.yml").read_text(), {}
    for inside in ("19092", "9092", "9093"):
        ports[inside] = free_port()
        text = re.sub(rf"(kafka|127\.0\.0\.1|(?<=//)):{inside}", f"127.0.0.1:{ports[inside]}", text)
    services = yaml.safe_load(text)["services"]
    settings = {
        name.removeprefix("KAFKA_").lower().replace("_", "."): value
        for name, value in services["kafka"]["environment"].items()
    }
    with running_nodes({ports["9092"]: settings}) as running:
        flags = services["topic"]["command"].split()
        subprocess.run(java("org.apache.kafka.tools.TopicCommand", *flags), check=True)
        running.inside = f"127.0.0.1:{ports['19092']}"
        yield running


def test_the_images_commands_work_together_and_stop_cleanly(tmp_path, postgres, broker):
    port = free_port()
    text = re.sub(
        r"\$\{(\w+).*\}", lambda m: SECRETS[m[1]], (ROOT / "docker-compose.yml").read_text()
    )
    for inside, here in {
        "postgresql://remstream@postgres:5432/remstream": postgres.new_database().replace(
            f":{PASSWORD}", ""
        ),
        "kafka:19092": broker.inside,
        ":8000/": f":{port}/",
        "/tmp/healthy": "healthy",  # in the folder that stands for each container
    }.items():
        assert inside in text
        text = text.replace(inside, here)
    services = yaml.safe_load(text)["services"]

    def start(name):
        env = services[name]["environment"] | {"REMSTREAM_PORT": str(port)}
        (folder := tmp_path / name).mkdir()
        return stack.enter_context(Process(folder, *services[name]["command"], env=env))

    def is_healthy(name):
        _, check = services[name]["healthcheck"]["test"]
        done = subprocess.run(check, shell=True, cwd=tmp_path / name, capture_output=True)
        return done.returncode == 0

    (warm_up,) = re.findall(r"RUN (remstream .*?)\n\n", (ROOT / "Dockerfile").read_text(), re.S)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
    subprocess.run(warm_up, shell=True, check=True, env=environment(PATH=path))
    sent = rows(200, ties=0)
    with ExitStack() as stack:
        assert start("migrate").process.wait(60) == 0
        running = [start(name) for name in ("api", "consumer", "worker")]
        running[0].wait_for_log("serving")
        subprocess.run([sys.executable, *services["api"]["healthcheck"]["test"][2:]], check=True)
        url, headers = f"http://127.0.0.1:{port}", {"Authorization": "Bearer w"}
        client = stack.enter_context(httpx.Client(base_url=url, headers=headers, timeout=60))
        put(client, batch_size=150, max_wait=0.5).raise_for_status()
        broker.send("events", [("s", {"events": sent})])
        eventually(lambda: client.get("/v1/streams/s").json()["n_batches"] == 2, every=0.2)
        found = client.get("/v1/streams/s/estimates").json()
        eventually(lambda: is_healthy("consumer") and is_healthy("worker"), every=0.2)
        assert [process.terminate() for process in running] == [0, 0, 0]
    for name in ("consumer", "worker"):
        os.utime(tmp_path / name / "healthy", (0, time.time() - 60))
        assert not is_healthy(name)
    # The clock closed the second batch, so it counts provisionally.
    expected = library_stream(DEFINITION, cut(sent, [150, 50]), batch_size=150).estimates()
    assert_same_estimates(found, expected.to_dict())
