"""What the site adds to the Markdown: the README as its first page, and formulas that need no script."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[2] / "README.md"
FORMULA = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """The README's links start from the folder above, and those that lead out of the manual become plain text."""
    text = re.sub(r"\[([^]]*)\]\((?!docs/|http)[^)]*\)", r"\1", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Browsers draw MathML themselves. A link to the folder of examples leads nowhere on the site."""
    markdown = re.sub(r"\[([^]]*)\]\(example\)", r"\1", markdown)
    return FORMULA.sub(lambda match: f"<div>{convert(match[1], display='block')}</div>", markdown)
