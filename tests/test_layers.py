import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
# The architecture page lists the packages from the top down.
PACKAGES = [*re.findall(r"^\| `(\w+)/` \|", PAGE, re.M), "errors", "_version"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "simstudy").rglob("*.py")
}


def imported_by(path):
    """Each module that the file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports():
    """Each package, with each module that a file of it imports."""
    for path in (ROOT / "simstudy").glob("*/**/*.py"):
        package = path.relative_to(ROOT / "simstudy").parts[0]
        yield from ((package, module) for module in imported_by(path))


def cycle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return None


def test_no_modules_import_each_other_in_a_cycle():
    assert cycle_in({name: set(imported_by(path)) for name, path in MODULES.items()}) is None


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
    assert folders - {"released", "real_clusters"} == set(PACKAGES[:-2])
