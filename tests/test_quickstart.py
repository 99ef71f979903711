import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pymc_regen as rg
from tests.exact import eight_schools_answers

SCRIPT = Path(__file__).parents[1] / "examples" / "quickstart.py"


def test_quadrature_matches_published_precision():
    exact = eight_schools_answers()
    assert exact["tau"] == pytest.approx(3.59771, abs=1e-5)
    assert exact["log_marginal_likelihood"] == pytest.approx(-31.31135, abs=1e-5)


@pytest.mark.slow
def test_quickstart_prints_the_exact_answers(capsys):
    idata, answers = runpy.run_path(str(SCRIPT))["main"]()
    answer = answers["the schools differ much more"]
    base, target = eight_schools_answers(), eight_schools_answers(stats.gamma(16))
    for trace, exact in (idata, base), (answer, target):
        rows = rg.summary(trace).loc[["mu", "tau", "theta[A]"]]
        truth = [exact["mu"], exact["tau"], exact["theta[0]"]]
        assert np.all(abs(rows["mean"] - truth) < 4 * rows["mcse_mean"])
        assert np.all(rows["mcse_mean"] < 0.05 * rows["sd"])
    factor = rg.bayes_factor(answer)
    truth = target["log_marginal_likelihood"] - base["log_marginal_likelihood"]
    assert abs(factor.log_estimate - truth) < 4 * factor.log_se < 0.1
    assert not any(rg.diagnose(each).problems for each in answers.values())
    printed = capsys.readouterr().out
    assert printed.count("theta[A]") == 3
    assert repr(factor) in printed
