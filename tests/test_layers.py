import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
# The architecture page lists the packages from the top down.
PACKAGES = [*re.findall(r"^\| `(\w+)/` \|", PAGE, re.M), "errors", "_version"]


def imports():
    """Each package, with each module that a file of it imports."""
    for path in (ROOT / "simstudy").glob("*/**/*.py"):
        package = path.relative_to(ROOT / "simstudy").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield package, node.module
            elif isinstance(node, ast.Import):
                yield from ((package, alias.name) for alias in node.names)


def test_imports_run_down_the_architecture_pages_list():
    for package, module in imports():
        if module.startswith("simstudy."):
            assert PACKAGES.index(module.split(".")[1]) >= PACKAGES.index(package), (package, module)


def test_only_cluster_imports_dask():
    assert {package for package, module in imports() if module.split(".")[0] in ("dask", "distributed")} == {"cluster"}


def test_the_architecture_page_names_every_package_and_only_files_that_exist():
    assert {path.parent.name for path in ROOT.glob("simstudy/*/__init__.py")} == set(PACKAGES[:-2])
    for name in re.findall(r"`([\w/]+/\w+\.py)`", PAGE):
        assert (ROOT / "simstudy" / name).exists() or (ROOT / name).exists(), name


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert folders - {"released"} == set(PACKAGES[:-2])
