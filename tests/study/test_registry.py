import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
from support import applied, real, unequal_sample

from simstudy.study import registry

PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")


def test_the_architecture_pages_new_step_works_from_its_one_file_and_one_line(monkeypatch, command):
    _, code, line = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.M | re.S)
    path = line.strip().strip('",')
    module = ModuleType(f"simstudy.{path.partition(':')[0]}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(code, vars(module))
    ((kind, method),) = registry._by_kind(path).items()
    monkeypatch.setitem(registry.METHODS, kind, method)
    data = unequal_sample(n=200)
    first = {"step": "ratio", "model": "y ~ x"}
    for pipeline in ([{"step": kind, "size": 900}], [{"step": kind, "size": 900, "response": "d"}, first]):
        method = {"pipeline": pipeline, "variance": ["linearised", "jackknife"]}
        rows = real(data, method).estimates()
        assert rows.variance[0] == pytest.approx(rows.variance[1], rel=0.15)
    mean = (data.w * data.y).sum() / data.w[data.y.notna()].sum()
    assert applied(data, {"impute": kind, "size": 900, "variance": "auto"}).estimate == pytest.approx(900 * mean)
    assert "size: " in command(f"methods {kind}")[1] and kind in command("schema")[1]
