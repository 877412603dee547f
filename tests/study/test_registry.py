import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
from support import applied, unequal_sample

from simstudy.study import registry

PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")


def test_the_architecture_pages_new_method_works_from_its_one_file_and_one_line(monkeypatch, command):
    _, code, line = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.M | re.S)
    path = line.strip().strip('",')
    module = ModuleType(f"simstudy.{path.partition(':')[0]}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    ((kind, method),) = registry._by_kind(path).items()
    monkeypatch.setitem(registry.METHODS, kind, method)
    data = unequal_sample()
    row = applied(data, {"impute": kind, "factor": 0.9, "variance": "jackknife"})
    mean = (data.w * data.y).sum() / data.w[data.y.notna()].sum()
    assert row.estimate == pytest.approx(data.w @ data.y.fillna(0.9 * mean)) and row.variance > 0
    assert "factor: " in command(f"methods {kind}")[1] and kind in command("schema")[1]
