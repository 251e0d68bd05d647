"""The docstrings of the public names, from which the reference is built."""

import doctest
import enum
import inspect
import re
from pathlib import Path

import pytest

import jaxbc
from tests.cases import checking


def public():
    for module in (jaxbc, jaxbc.paper, jaxbc.plots):
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.ismodule(found) or inspect.isclass(found) and issubclass(found, Exception):
                continue
            yield f"{module.__name__}.{name}", found
            for member in vars(found) if inspect.isclass(found) else ():
                if not member.startswith("_") and inspect.isroutine(method := getattr(found, member)):
                    yield f"{module.__name__}.{name}.{member}", method


def parameters(found):
    if isinstance(found, enum.EnumType):
        return list(found.__members__)
    return [name for name in inspect.signature(found).parameters if name != "self" and not name.startswith("_")]


PUBLIC = dict(public())
WITH_PARAMETERS = [name for name, found in PUBLIC.items() if parameters(found)]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_is_documented(name):
    text = inspect.getdoc(PUBLIC[name])
    assert text
    assert set(parameters(PUBLIC[name])) <= set(re.findall(r"^    \**(\w+): \S", text, re.MULTILINE))


@pytest.fixture(scope="module")
def names():
    """What the examples may use, as the reference defines it."""
    page = (Path(__file__).parent.parent / "docs/reference.md").read_text("utf-8")
    found = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], found)
    return found


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_every_example_runs_under_the_checking_modes(name, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), dict(names), name, None, 0)
    with checking():
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > failed == 0


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (Path(__file__).parent.parent / "docs/reference.md").read_text("utf-8"), re.M)
    assert all(name in listed or name.rpartition(".")[0] in listed for name in PUBLIC)
