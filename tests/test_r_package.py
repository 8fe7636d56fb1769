"""The R package passes R CMD check, with its tests and examples, and lintr."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import shared_data
from tests.rigs.processes import environment, serving

PACKAGE = Path(__file__).parents[1] / "r"
NEEDED = ["curl", "generics", "jsonlite", "lintr", "processx", "testthat"]
TOKENS = ["--read-token", "the-token-that-reads", "--write-token", "the-token-that-writes"]


def run(*command, folder=PACKAGE, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = environment(PATH=path, no_proxy="*", **variables)
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module", autouse=True)
def r_with_its_packages():
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    installed = run("Rscript", "-e", "cat(.packages(all.available = TRUE))").split()
    if missing := [name for name in NEEDED if name not in installed]:
        pytest.skip(f"R lacks the packages {', '.join(missing)}")


def test_r_cmd_check_has_nothing_to_say(tmp_path):
    run("R", "CMD", "build", PACKAGE, folder=tmp_path)
    (archive,) = tmp_path.glob("*.tar.gz")
    (tmp_path / "profile.R").write_text("options(repos = character())\n")  # asks no mirror
    with serving(tmp_path, *TOKENS) as server:
        printed = run(
            *("R", "CMD", "check", "--no-manual", archive),
            folder=tmp_path,
            R_PROFILE_USER=str(tmp_path / "profile.R"),
            REMSTREAM_DATA=str(shared_data.FOLDER.resolve()),
            REMSTREAM_TEST_URL=server.url,
            _R_CHECK_TESTS_NLINES_="0",  # shows all of a failure
        )
    assert "Status: OK" in printed, printed


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    run("R", "CMD", "INSTALL", f"--library={folder}", PACKAGE)
    return str(folder)


def test_lintr_has_nothing_to_say(library):
    printed = run("Rscript", "-e", "print(lintr::lint_package())", R_LIBS=library)
    assert not printed, printed


def test_the_example_of_the_manual_prints_what_it_shows(library, tmp_path):
    page = (PACKAGE.parent / "docs/from-r.md").read_text("utf-8")
    code, shown = re.search(r"```r\n(library.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    (tmp_path / "example.R").write_text(code)
    assert run("Rscript", tmp_path / "example.R", R_LIBS=library).split() == shown.split()
