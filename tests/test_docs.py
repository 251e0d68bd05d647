import re
import shlex
import shutil
from pathlib import Path

import pytest

from jaxbc.cli.main import main

ROOT = Path(__file__).parent.parent
OUTPUTS = "--out", "--report", "--occupancy", "--mended"
SLOW = "README.md", "logs.md", "walk-through.md", "gradients.md", "api.md", "sweeps.md", "own-methods.md", "mending.md"
"""Their examples run the sampler, a search or a training loop."""
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    """Commands must succeed and write what they name, and a text block must be what the one before it printed."""
    monkeypatch.chdir(shutil.copytree(ROOT / "docs/example", tmp_path / "example"))
    names = {}
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
        elif kind == "text":
            assert code in "".join(capsys.readouterr())
        else:
            program, *words = shlex.split(code)
            assert (program, main(words)) == ("jaxbc", 0)
            assert all(Path(words[k + 1]).exists() for k, word in enumerate(words) if word in OUTPUTS)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / file).read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_architecture_names_files_that_exist_and_what_they_define():
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+/(?:\w+\.py)?)`", page)
    assert [x for x in paths if not (ROOT / "jaxbc" / x).exists() and not (ROOT / x).exists()] == []
    route = re.findall(r"^\| \d \| `(.*?)` \| `(\w+)`", page, re.MULTILINE)
    assert len(route) == 8
    for path, name in route:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "jaxbc" / path).read_text("utf-8"), re.MULTILINE)
