import json

from support import study


def test_users_text_stays_text_in_every_format(run):
    result = run(study(title="<b>50% & a_b</b>", methods={"=1+1|x": {"impute": "mean"}}))
    assert "&lt;b&gt;50% &amp;" in result.table("html") and "<b>" not in result.table("html")
    assert r"50\% \& a\_b" in result.table("latex")
    assert r"=1+1\|x" in result.table("markdown")
    assert "\n'=1+1|x," in result.table("csv") and "\n'=1+1|x," in (result.folder / "summary.csv").read_text()
    assert json.loads(result.table("json"))[0]["method"] == result.summary.method[0] == "=1+1|x"


def test_a_wide_table_splits_into_panels_and_shows_an_unplaced_factor(run):
    tables = {"wide": {"columns": ["measure", "n"], "measures": ["bias", "se", "mse", "rb"]}}
    base = study(factors={"n": [30, 60], "rate": 0.7}, tables=tables, sample={"design": "srswor", "size": "$n"})
    base["response"]["y"]["rate"] = "$rate"
    lines = run(base, set={"rate": [0.6, 0.8]}).table().splitlines()
    assert max(map(len, lines)) <= 80 and sum(line.startswith("0.6 ") for line in lines) > 1


def test_point_and_interval_measures_share_a_row_that_names_the_estimator(run):
    methods = {"m": {"impute": "mean", "variance": ["naive", "linearised"]}, "none": {"impute": "none"}}
    rows = [
        line.split()
        for line in run(study(methods=methods, replicates=20)).table(measures=["rb", "coverage"]).splitlines()[4:7]
    ]
    assert [len(row) for row in rows] == [7, 4, 3] and [row[1] for row in rows[:2]] == ["naive", "linearised"]
    assert ["†" in row[-1] for row in rows] == [True, False, False]
