"""The studies that ship with the package."""

from pathlib import Path

from simstudy.errors import unknown

MAIN_PAPERS = [
    "beaumont-2000",
    "chauvet-haziza-2011",
    "deville-sarndal-1994",
    "haziza-rao-2006",
    "hinde-chambers-1991",
]


def bundled_studies() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries the studies inside the package; a checkout has them beside it.
    root = package / "studies" if (package / "studies").is_dir() else package.parent / "studies"
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.toml"))}


def locate(study: str | Path) -> tuple[str, Path]:
    """The name and file of a study that is given by its path or its bundled name."""
    path, bundled = Path(study), bundled_studies()
    if not path.is_file() and path.as_posix() in bundled:
        return path.as_posix(), bundled[path.as_posix()]
    if path.exists() or path.suffix == ".toml":
        return path.stem, path
    raise unknown("study", str(study), bundled)


def paper_studies(name: str | Path | None) -> list[str | Path]:
    """The studies of a bundled paper, or of the five main papers; any other name stands for itself."""
    studies: list[str | Path] = [
        study
        for study in bundled_studies()
        if (paper := study.partition("/")[0]) not in ("examples", "audit")
        and (name in (paper, f"{paper}/") or (name is None and paper in MAIN_PAPERS))
    ]
    return studies or [name or ""]
