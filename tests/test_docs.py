"""The manual's examples, run as a reader would. A block with title= is saved as that file."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# CI runs these on their own.
ELSEWHERE = ["scripts/test", "reproduce"]
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("tutorial", "pipelines", "from-r", "plug-ins", "results", "checking")),
]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, command):
    if page == "docs/from-r.md" and not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    text, printed = (ROOT / page).read_text(encoding="utf-8"), ""
    names = {}
    for language, key, name, code in re.findall(r'^```(\w+)(?: (\w+)="(.+)")?\n((?s:.*?))^```', text, re.M):
        if name:
            with open(name, "a" if key == "append" else "w", encoding="utf-8") as file:
                file.write("\n" * (key == "append") + code)
        elif language == "python":
            exec(code, names)
        elif language == "text":
            assert code in printed
        for line in code.splitlines() if language == "sh" else []:
            if (line := re.sub(r"^(scripts/)?simstudy | *#.*", "", line)) not in ELSEWHERE:
                status, printed_now, messages = command(line)
                assert status == 0 and "failed" not in printed_now, (line, messages)
                printed += printed_now
    assert list(Path().iterdir())


def test_the_dataframe_examples_run(command):
    names = {}
    for code in re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/commands.md").read_text("utf-8"), re.M | re.S):
        exec(code, names)
    assert names["applied"].completed.y.notna().all()


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], page
