import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.exact import eight_schools_answers

SCRIPT = Path(__file__).parents[1] / "examples" / "quickstart.py"


def test_quadrature_matches_published_precision():
    exact = eight_schools_answers()
    assert exact["tau"] == pytest.approx(3.59771, abs=1e-5)
    assert exact["log_marginal_likelihood"] == pytest.approx(-31.31135, abs=1e-5)


def test_quickstart_prints_the_exact_answers(capsys):
    sampled, reweighted, factor = runpy.run_path(str(SCRIPT))["main"]()
    assert not factor.problems
    base, target = eight_schools_answers(), eight_schools_answers(stats.halfnorm(scale=3))
    for table, exact in (sampled, base), (reweighted, target):
        rows = table.loc[["mu", "tau", "theta[A]"]]
        truth = [exact["mu"], exact["tau"], exact["theta[0]"]]
        assert np.all(abs(rows["mean"] - truth) < 4 * rows["mcse_mean"])
        assert np.all(rows["mcse_mean"] < 0.05 * rows["sd"])
    truth = target["log_marginal_likelihood"] - base["log_marginal_likelihood"]
    assert abs(factor.log_estimate - truth) < 4 * factor.log_se < 0.1
    printed = capsys.readouterr().out
    assert printed.count("theta[H]") == 2
    assert repr(factor) in printed
