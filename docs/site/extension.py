"""What the site adds to the Markdown: the README as its first page, and formulas that need no script."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

README = Path(__file__).parents[2] / "README.md"
README_MARK = "<!-- The site shows the README here. -->"
FORMULA = re.compile(r"^```math\n(.*?)^```", re.MULTILINE | re.DOTALL)
BEFORE_FENCES = 35
"""Of Markdown's steps, those with a higher priority run first. Fenced code has 25."""


def _readme() -> str:
    """Its links start from the folder above, and those that lead out of the manual become plain text."""
    text = re.sub(r"\[([^]]*)\]\((?!docs/|http)[^)]*\)", r"\1", README.read_text("utf-8"))
    return text.replace("](docs/", "](")


class _Manual(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        """Browsers draw MathML themselves. A link to the folder of examples leads nowhere on the site."""
        text = "\n".join(lines).replace(README_MARK, _readme())
        text = re.sub(r"\[([^]]*)\]\(example\)", r"\1", text)
        return FORMULA.sub(lambda match: f"<div>{convert(match[1], display='block')}</div>", text).split("\n")


class _Extension(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_Manual(md), "manual", BEFORE_FENCES)


makeExtension = _Extension
