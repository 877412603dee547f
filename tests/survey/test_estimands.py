import numpy as np
from support import study


def test_median_intervals_cover_at_about_their_nominal_rate(run):
    variance = ["naive", {"estimator": "bootstrap", "replicates": 200, "interval": "percentile"}]
    base = study(estimands={"median": "quantile(y, 0.5)"}, methods={"m": {"impute": "full", "variance": variance}})
    base["population"] |= {"size": 4000, "redraw": True}
    result = run(base | {"replicates": 800, "level": 0.9, "sample": {"design": "srswor", "size": 200}})
    coverage = result.summary.query("measure == 'coverage'").value
    assert len(coverage) == 2 and np.abs(coverage - 90).max() < 4
