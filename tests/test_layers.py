import re
from pathlib import Path

import simstudy

LAYERS = [
    "_version",
    "errors",
    "kernels",
    "language",
    "survey",
    "methods",
    "files",
    "study",
    "engine",
    "analysis",
    "report",
    "api",
    "cli",
]


def test_imports_run_one_way():
    root = Path(simstudy.__file__).parent
    for path in root.glob("*/**/*.py"):
        for imported in re.findall(r"from simstudy\.(\w+)", path.read_text(encoding="utf-8")):
            assert LAYERS.index(imported) <= LAYERS.index(path.relative_to(root).parts[0]), (path, imported)
