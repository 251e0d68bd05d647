"""What a type checker and an editor see, and the shapes that the annotations promise."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import jedi
import numpy as np
import pytest
from beartype import beartype
from jaxtyping import TypeCheckError, jaxtyped

import jaxbc
from tests.cases import grid, noisy, randomised

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder that a wheel unpacks into."""
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT / "jaxbc", folder / "source/jaxbc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=folder / "source", check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


@pytest.mark.slow
def test_a_type_checker_sees_every_public_name(installed, tmp_path):
    lines = [
        "import jaxbc",
        "jaxbc.reconstrct(1)",
        "jaxbc.direct(1)",
        *(f"reveal_type(jaxbc.{x})" for x in jaxbc.__all__),
    ]
    (tmp_path / "use.py").write_text("\n".join(lines))
    paths = os.environ | {"PYTHONPATH": str(installed)}
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "use.py"], cwd=tmp_path, env=paths, capture_output=True, text=True
    )
    assert 'no attribute "reconstrct"' in done.stdout
    assert 'has incompatible type "int"; expected "Network"' in done.stdout
    assert done.stdout.count("Revealed type") == len(jaxbc.__all__)
    assert 'Revealed type is "Any"' not in done.stdout


@pytest.mark.slow
def test_an_editor_completes_names_and_results(installed):
    def completions(code):
        return {
            x.name
            for x in jedi.Script(
                code, project=jedi.Project(installed), environment=jedi.InterpreterEnvironment()
            ).complete()
        }

    assert completions("import jaxbc\njaxbc.") >= set(jaxbc.__all__)
    assert completions("import jaxbc\njaxbc.reconstruct().") >= {"mu", "resolved", "interval"}


def test_shapes_are_as_annotated():
    (net, mu), key = randomised(grid()), jax.random.key(0)
    data = noisy(net, mu)

    def checked(function, *args):
        return jaxtyped(typechecker=beartype)(function)(*args)

    for function in (jaxbc.direct, jaxbc.reconstruct, jaxbc.boundary_control):
        checked(function, net, mu[:3], data)
    for function in (jaxbc.cramer_rao, jaxbc.fisher_information):
        checked(function, net, mu, 17, np.full((3, 3), 100))
    checked(jaxbc.log_likelihood, net, mu, data)
    checked(jaxbc.no_data_guess, net, mu[:3].tolist())
    checked(jaxbc.simulate_trajectories, key, net, mu, 5)
    u = checked(jaxbc.paper.transition_probabilities, checked(jaxbc.first_passage, net, mu, 17))
    phi, known = checked(jaxbc.paper.harmonic_basis, net), jax.numpy.asarray(mu[:3])
    w_star = checked(jaxbc.paper.w_star_phi, u, net, known, phi)
    h = checked(jaxbc.paper.controls, checked(jaxbc.paper.connecting_operator, u), w_star, 1e-13)[0]
    hidden = checked(jaxbc.paper.centrality, checked(jaxbc.paper.harmonic_products, net, phi), known, h, w_star, 1e-13)
    np.testing.assert_allclose(hidden, mu[3:], rtol=1e-5)
    with pytest.raises(TypeCheckError, match="mu_observed"):
        checked(jaxbc.paper.w_star_phi, u, net, known[:2], phi)
