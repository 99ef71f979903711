"""Draw the README's figure: ``python docs/overview.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_regen as rg

EFFECTS = [28, 8, -3, 7, -1, 1, 18, 12]
ERRORS = [15, 10, 16, 11, 9, 11, 10, 18]
SHOWN = 150


def draw_tours(ax, idata):
    values = idata.posterior["tau"].values[0, :SHOWN]
    starts = np.flatnonzero(idata.sample_stats["regeneration"].values[0, :SHOWN])
    for number, tour in enumerate(np.split(np.arange(SHOWN), starts[1:])):
        ax.plot(tour, values[tour], ".-", color=f"C{number % 2}", linewidth=1, markersize=4)
    ax.plot(starts, values[starts], "o", color="black", fillstyle="none", label="regeneration")
    ax.set(xlabel="draw", ylabel="τ", title="One run falls into independent tours")
    ax.legend(frameon=False)


def draw_sensitivity(ax, idata, model):
    scales = np.geomspace(0.5, 25, 40)
    rows = []
    for scale in scales:
        target = eight_schools(scale)
        rows.append(rg.summary(rg.reweight(idata, target, model=model), "tau").iloc[0])
    mean, low, high = ([row[key] for row in rows] for key in ("mean", "mean_lb", "mean_ub"))
    ax.fill_between(scales, low, high, alpha=0.3, label="95% Monte Carlo interval")
    ax.plot(scales, mean, label="reweighted")
    ax.plot(5, idata.posterior["tau"].mean(), "o", color="black", label="the prior sampled")
    ax.set(xscale="log", xlabel="scale of the half-Cauchy prior on τ", ylabel="posterior mean of τ")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
    ax.set_title("and says what other priors would have given")
    ax.legend(frameon=False)


def eight_schools(scale):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", scale)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), ERRORS, observed=EFFECTS)
    return model


if __name__ == "__main__":
    with eight_schools(5) as model:
        # A small k makes tours long enough to see.
        idata = rg.sample(1000, step=rg.Atom(pm.NUTS(), log_k=-33.0), chains=2, random_seed=1)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    draw_tours(left, idata)
    draw_sensitivity(right, idata, model)
    for ax in (left, right):
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
