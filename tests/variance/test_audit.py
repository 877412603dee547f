"""A seeded slice of scripts/audit, and proof that it can fail."""

import pytest

from benchmarks.audit.cells import AUTO, NAMED, Effort, Part, audit
from benchmarks.audit.table import START, write_table
from simstudy.cluster.options import Cluster
from simstudy.variance import procedure, suitability
from simstudy.variance.estimators import linearised

FOR_AUTO = Effort(populations=12, closed_form=100, resampled=10, reference=100)
FOR_NAMED = Effort(populations=6, closed_form=40, resampled=4, reference=200)
LINEAR = ("total", "domain", "ratio")
TAKE_ALL = Part("audit/by-covariate", "take-all", ("regression",), LINEAR)


@pytest.mark.parametrize(
    "part",
    [
        Part("audit/by-class", "census", ("hot-deck", "class-weighting"), (*LINEAR, "proportion")),
        Part("audit/by-class", "clusters", ("multiple-hot-deck", "balanced-hot-deck"), ("domain", "proportion")),
        Part("audit/by-covariate", "small", ("pmm", "calibration"), ("total", "proportion", "median")),
        Part("audit/by-covariate", "certainty", ("nearest-neighbour", "propensity-weighting"), LINEAR),
        Part("audit/by-covariate", "self-representing", ("doubly-robust", "multiple-regression"), LINEAR),
        Part("audit/two-items", "half", ("two-ratios", "hybrid-donors", "respondents")),
        Part("audit/stages", "certainty", ("three-stages", "mass-imputation"), LINEAR),
        Part("audit/written", "census", ("written-robust", "written-estimate", "written-weighting")),
        TAKE_ALL,
    ],
    ids=lambda part: part.design,
)
def test_auto_is_right_and_a_named_estimator_is_right_or_cautioned(client, part):
    cluster = Cluster(client=client)
    assert set(audit(part, AUTO, FOR_AUTO, cluster).verdict) == {"valid"}
    named = audit(part, NAMED, FOR_NAMED, cluster)
    assert {"valid", "cautioned"} <= set(named.verdict) and named.query("verdict == 'FAILS'").empty


def test_the_audit_fails_without_the_nonresponse_variance_or_without_the_cautions(client, monkeypatch, tmp_path):
    cluster = Cluster(client=client)
    census = Part(TAKE_ALL.study, "census", TAKE_ALL.methods, ("total",))
    terms = linearised.own_nonresponse_variance
    monkeypatch.setattr(linearised, "own_nonresponse_variance", lambda *arguments: 0 * terms(*arguments))
    cells = audit(census, AUTO, FOR_AUTO, cluster)
    assert set(cells.verdict) == {"FAILS"}
    monkeypatch.undo()
    monkeypatch.setattr(procedure, "OF_DATA", [])
    monkeypatch.setitem(suitability._RULES, "bootstrap", lambda estimator, situation: suitability.Verdict())
    cells = audit(census, AUTO | NAMED, FOR_NAMED, cluster)
    assert cells.set_index("variance_estimator").verdict["bootstrap"] == "FAILS"
    (page := tmp_path / "page.md").write_text(f"Kept.\n{START}\nStale.", encoding="utf-8")
    write_table(cells, page)
    written = page.read_text(encoding="utf-8")
    assert written.startswith("Kept.") and "Stale" not in written and "**fails**" in written
