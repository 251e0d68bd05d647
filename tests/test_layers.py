import ast
from pathlib import Path

import jaxbc

LAYERS = ["errors", "numerics", "model", "logs", "forward", "inverse", "files", "studies", "report", "plots", "cli"]


def test_no_import_points_up():
    """A constructor may call a reader from inside its body, so only the imports at the top of a file count."""
    root = Path(jaxbc.__file__).parent
    upward = []
    for path in root.glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0])
        for node in ast.parse(path.read_text("utf-8")).body:
            is_internal = isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbc.")
            if is_internal and LAYERS.index(node.module.split(".")[1]) > own:
                upward.append(f"{path.relative_to(root)} imports {node.module}")
    assert upward == []
