"""A folder knows the functions that filled it."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import optax
import pandas as pd
import pytest

import jaxbc
from jaxbc import InputError
from jaxbc.cli.main import main
from jaxbc.studies.sweeps import fingerprint

RING = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
sweep = partial(jaxbc.sweep, RING, 6, steps=7, chunk=2, progress=False)
SOURCE = '''
import dataclasses, functools, logging, threading
import jax, jax.numpy as jnp, jaxbc, networkx as nx, numpy as np, optax, pandas as pd

SCALE = 1.5
TABLE = np.array([1.0, 2.0])
FRAME = pd.DataFrame({"x": [3.25], "name": ["elm"]})
GRAPH = nx.path_graph(3)
NET = jaxbc.Network.from_edges([(0, 1)], [0.75], observed=[0])
KEY = jax.random.key(11)
STEP = optax.adam(0.01)
CONFIG = {"power": 4, "calls": 0, "names": {"a", "b", "c"}}
CALLS = []
PLUMBING = logging.getLogger("mine"), threading.Lock()
degree = "unused"


@dataclasses.dataclass
class Rule:
    shift: float = 0.5

    def apply(self, x):
        return x + self.shift / self.parts

    @property
    def parts(self):
        return 8


RULE = Rule(0.25)


@jax.jit
def helper(x):
    return x * 1.125


def countdown(k):
    return 0 if k == 0 else countdown(k - 1)


def make(offset):
    def mine(net, mu_observed, data, alpha=0.125):
        """A method."""
        CALLS.append((FRAME, GRAPH, NET, KEY, STEP, PLUMBING))
        CONFIG["calls"] += 1
        GRAPH.edges, NET.hidden
        rare = jnp.where(mu_observed[0] > 1e9, 77, 0) + sum(k * 0.0625 for k in range(2))
        shift = TABLE[1] + CONFIG["power"] + offset + alpha + rare + countdown(2)
        return RULE.apply(helper(net.degree)) * SCALE + shift

    return mine


mine = functools.partial(make(0.375), alpha=0.875)


def truth(key, net):
    return net.weights, net.degree * jax.random.uniform(key, (4,), minval=1, maxval=1.75)
'''


def defined(source=SOURCE):
    names = {}
    exec(source, names)
    return names


def digest(function):
    before = fingerprint.snapshot(function)
    function(RING, np.ones(2), None)
    return fingerprint.digest(before, fingerprint.snapshot(function))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *((number, "9") for number in ("1.5", "2.0", "3.25", "0.75", "11", "0.01", "0.25", "1.125", "77")),
        *((number, "9") for number in ("0.0625", "0.375", "0.875", "0.125")),
        ('"power": 4', '"power": 5'),
        ("path_graph", "cycle_graph"),
        ("optax.adam", "optax.sgd"),
        ("x + self", "x - self"),
        ("return 8", "return 9"),
        ('"c"}', '"d"}'),
        ("jnp.where", "np.where"),
    ],
)
def test_any_change_to_a_function_or_to_what_it_refers_to_shows(old, new):
    assert old in SOURCE
    assert digest(defined(SOURCE.replace(old, new))["mine"]) != digest(defined()["mine"])


WRAPPED = {
    "partial": "mine = functools.update_wrapper(functools.partial(inner, c=2), inner)",
    "like ours": "mine = functools.wraps(jaxbc.direct)(lambda *x: inner(*x, c=2))",
    "object": "class Mine:\n  def __call__(self, *x): return inner(*x, c=self.c)\nmine = Mine(); mine.c = 2",
    "bound method": "class Mine:\n  c = 2\n  def go(self, *x): return inner(*x, c=self.c)\nmine = Mine().go",
    "jit": "mine = jax.jit(functools.partial(inner, c=2))",
    "cache": "get = functools.cache(lambda: 2)\nmine = lambda *x: inner(*x, c=get())",
    "derivative": "f = jax.custom_jvp(jnp.sin); f.defjvp(lambda x, t: (x[0], 2 * t[0]))\nmine = lambda *x: f(1.0)",
}


@pytest.mark.parametrize("name", WRAPPED)
def test_it_shows_through_wrappers(name):
    head = "import functools, jax, jax.numpy as jnp, jaxbc\ndef inner(net, known, data, c): return c * known\n"
    sources = WRAPPED[name], "\n" + WRAPPED[name], WRAPPED[name].replace("2", "3")
    first, moved, changed = (digest(defined(head + source)["mine"]) for source in sources)
    assert first == moved != changed


def test_comments_places_unused_names_and_counters_do_not():
    function = defined()["mine"]
    edited = "\n\n" + SOURCE.replace("A method.", "Better words.").replace('"unused"', "3").replace("+= 1", "+= 1  # !")
    assert digest(function) == digest(function) == digest(defined(edited)["mine"])


def test_a_module_of_the_users_counts_by_what_is_used_of_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_helpers.py").write_text("RATIO = 2\nOTHER = 3\ndef scale(x):\n    return RATIO * x\n")
    sources = (
        "import my_helpers\ndef mine(net, *_):\n    return my_helpers.scale(net.degree)",
        "def mine(net, *_):\n    from my_helpers import scale\n    return scale(net.degree)",
    )
    functions = [defined(source)["mine"] for source in sources]
    first = list(map(digest, functions))
    module = sys.modules["my_helpers"]
    module.OTHER = 4
    assert list(map(digest, functions)) == first
    module.RATIO = 5
    assert not set(map(digest, functions)) & set(first)


def test_a_folder_resumes_with_the_same_functions_and_with_no_others(tmp_path):
    def run(source=SOURCE, **others):
        names = defined(source)
        methods = {"mine": names["mine"], "adam": partial(jaxbc.least_squares, optimizer=ADAM, max_iterations=5)}
        return sweep(methods=methods | others, draw=names["truth"], by_vertex=True, out=tmp_path)

    ADAM = optax.adam(0.01)
    whole = run().vertices
    max(tmp_path.glob("draws-*")).unlink()
    kept = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for change, cause in [
        (partial(run, SOURCE.replace("1.125", "1.25")), "values of 'mine'"),
        (partial(run, SOURCE.replace("1.75", "2")), r"\(draw\)"),
        (partial(run, mine="direct"), "values of 'mine'"),
        (partial(run, adam=partial(jaxbc.least_squares, optimizer=optax.adam(0.1), max_iterations=5)), "of 'adam'"),
    ]:
        with pytest.raises(InputError, match=f"different settings.*{cause}"):
            change()
    assert kept == {file: file.read_bytes() for file in tmp_path.iterdir()}
    pd.testing.assert_frame_equal(run().vertices, whole)
    pd.testing.assert_frame_equal(jaxbc.read_sweep(tmp_path).vertices, whole)


def test_a_name_of_ours_cannot_stand_for_another_function(tmp_path):
    sweep(methods={"direct": defined()["mine"]}, out=tmp_path)
    with pytest.raises(InputError, match="values of 'direct'"):
        sweep(methods=["direct"], out=tmp_path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a folder was unpickled",)


def test_a_folder_holds_no_code_and_none_is_unpickled(tmp_path):
    sweep(methods=[defined()["mine"]], out=tmp_path)
    (described,) = json.loads((tmp_path / "settings.json").read_text())["settings"]["functions"].values()
    assert described.keys() == {"function", "options", "runs", "digest"}
    np.savez(min(tmp_path.glob("draws-*")), error=np.array([Trap()]))
    with pytest.raises(InputError, match="is damaged"):
        jaxbc.read_sweep(tmp_path).table  # noqa: B018


COMMAND = "sweep ring.csv --observed 0,1 --draws 6 --chunk 2 --out study --draw my-dir/mine.py:truth --methods"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "ring.csv").write_text("source,target\n0,1\n1,2\n2,3\n3,0\n")
    (tmp_path / "my-dir").mkdir()
    (tmp_path / "my-dir/beside_mine.py").write_text(
        "def slow(net, *_):\n    return 1.5 * float(net.degree[0]) + 0 * net.degree"
    )
    curve = "curve = {f'={a}$<b>': functools.partial(mine, alpha=a) for a in (1, 2)}"
    (tmp_path / "my-dir/mine.py").write_text(f"{SOURCE}\nfrom beside_mine import slow\n{curve}\n")
    (tmp_path / "broken.py").write_text("x = 1\nraise KeyError('no')\n")
    return tmp_path


def test_the_command_takes_functions_from_files_and_resumes(files, capsys):
    rest = "my-dir/mine.py:slow,my-dir/mine.py:curve --by-vertex --weight-error 0,0.1 --report page.html"
    words = f"{COMMAND} {rest}".split()
    assert main(words) == 0
    printed = capsys.readouterr()
    assert "draw by draw" in printed.out and "'slow' runs draw by draw, since" in printed.err
    result = jaxbc.read_sweep("study")
    assert result.settings["methods"] == ["slow", "=1$<b>", "=2$<b>"]
    stored = pd.read_csv("study/vertices.csv", dtype={"vertex": str})
    assert set(stored["method"]) == {"slow", "'=1$<b>", "'=2$<b>"}
    pd.testing.assert_frame_equal(stored.drop(columns="method"), result.vertices.drop(columns="method"))
    page = (files / "page.html").read_text("utf-8")
    assert "<b>" not in page and page.count("<svg") == 4
    assert all(x in page for x in ("By the option alpha", "Each distance", "ran draw by draw", "function truth draws"))

    assert main(words) == 0
    (files / "my-dir/mine.py").write_text((files / "my-dir/mine.py").read_text().replace("1.125", "1.126"))
    assert main(words) == 2 and "different settings" in capsys.readouterr().err


@pytest.mark.slow
def test_so_does_another_process(files):
    command = [sys.executable, "-m", "jaxbc", *COMMAND.split(), "my-dir/mine.py:mine,my-dir/mine.py:slow"]
    for seed in "12":
        subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PYTHONHASHSEED": seed})
        assert len(pd.read_csv("study/table.csv")) == 12
        min((files / "study").glob("draws-*")).unlink()


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("absent.py:f", "cannot read absent.py"),
        ("broken.py:x", "broken.py raised KeyError: 'no' (broken.py, line 2)"),
        ("my-dir/mine.py:other", "defines no 'other'; its functions are"),
        ("my-dir/mine.py:SCALE", "must be a function, not float"),
        ("my-dir/mine.py:truth", "'truth' raised TypeError"),
        ("direct,direct", "names direct twice"),
        ("direct --report my-dir/mine.py --force", "my-dir/mine.py"),
    ],
)
def test_a_function_that_cannot_be_used_is_named(rest, cause, files, capsys):
    assert main(f"{COMMAND} {rest}".split()) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1] and not (files / "study").exists()
