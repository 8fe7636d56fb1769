"""Every public name says what it takes and gives, and the examples in docstrings run."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest

import remstream

SOURCE = Path(remstream.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=flags)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", remstream.__all__)
def test_a_public_name_explains_its_parameters_and_gives_an_example(name):
    thing = getattr(remstream, name)
    text = inspect.getdoc(thing)
    assert ">>> " in text
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    described = text.partition("Parameters\n")[2]
    assert [each for each in inspect.signature(thing).parameters if each not in described] == []
    assert inspect.isclass(thing) or "Returns\n" in text
