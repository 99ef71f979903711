"""The ozone study of Tan, Doss and Hobert (2015, section 4.2), beside their figures.

Which of 44 predictors explain ozone near Los Angeles, and which prior do the data favour? Sixteen
runs give the Bayes factor at 1,311 priors, with errors. The data come from ``pip install faraway``.

    python examples/ozone.py [figure.png]
"""

import os
import sys
import time
import warnings
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pymc as pm
from faraway.datasets import ozone

import pymc_regen as rg

QUICK = os.environ.get("PYMC_REGEN_QUICK") == "1"

SKELETON = {"w": [0.05, 0.15, 0.25, 0.35], "g": [75, 125, 225, 375]}
GRID = {"w": np.linspace(0.01, 0.45, 23), "g": np.linspace(20, 300, 57)}
# The paper has 200 tours everywhere. But a tour has 3 draws at w = 0.05, and 500 at w = 0.35.
TOURS = {0.05: 4000, 0.15: 2000, 0.25: 400, 0.35: 200}
if QUICK:
    SKELETON, TOURS = {"w": [0.1, 0.2], "g": [75, 225]}, {0.1: 200, 0.2: 200}
    GRID = {"w": np.linspace(0.1, 0.22, 4), "g": np.linspace(80, 220, 5)}
WATCHED = ["gamma[humidity]", "gamma[humidity*ibt]"]


def load():
    """The response, and eight centred measurements with their squares and products."""
    days = ozone.load()
    weather = days.drop(columns=["O3", "doy"])
    weather -= weather.mean()
    pairs = combinations_with_replacement(weather, 2)
    products = pd.DataFrame({f"{a}*{b}": weather[a] * weather[b] for a, b in pairs})
    return weather.join(products), days["O3"]


def main():
    began = time.perf_counter()
    X, y = load()
    with pm.Model(coords={"predictor": X.columns}) as model:
        w, g = pm.Data("w", 0.15), pm.Data("g", 125.0)
        gamma = pm.Bernoulli("gamma", w, dims="predictor")
        pm.Potential("ozone", rg.GPriorGibbs.log_likelihood(gamma, X, y, g=g))
        step = rg.GPriorGibbs(gamma, X, y, w=w, g=g)

    # The skeleton's warnings are printed with it below, and the tables mark what is out of reach.
    warnings.filterwarnings("ignore", category=UserWarning, module="__main__")
    tours = [TOURS[value] for value in SKELETON["w"] for _ in SKELETON["g"]]
    skeleton = rg.sample_skeleton(model, SKELETON, tours=tours, step=step, random_seed=2015)
    surface = rg.sensitivity(skeleton, GRID, var_names=[])
    best = rg.empirical_bayes(skeleton, GRID)
    rows = {"w": [best.estimate["w"]] + [0.5] * (not QUICK), "g": GRID["g"]}
    inclusion = rg.sensitivity(skeleton, rows).sel(quantity=WATCHED)

    print(skeleton, best, sep="\n\n", end="\n\n")
    peak = surface.isel(surface["bayes_factor"].argmax(...))
    figures = {
        "grid points": (surface["bayes_factor"].size, "1311"),
        "best grid point (w, g)": (f"({peak['w']:.2f}, {peak['g']:.0f})", "(0.15, 150)"),
        "its Bayes factor": (f"{peak['bayes_factor']:.4f} ± {peak['bayes_factor_se']:.4f}", ""),
        "largest standard error": (f"{surface['bayes_factor_se'].max():.3f}", "below 0.039"),
        "points out of reach": (int(surface["out_of_reach"].sum()), ""),
        "draws kept": (skeleton.draws.tours.draws, "about 190,000"),
    }
    print(pd.DataFrame(figures, index=["here", "paper"]).T)
    flagged = surface["out_of_reach"]
    inside = {name: slice(min(values), max(values)) for name, values in SKELETON.items()}
    print(
        f"Of the points out of reach, {int(flagged.sel(inside).sum())} lie within the skeleton.\n"
    )

    print("Inclusion probabilities. At w = 0.5 the paper finds that humidity belongs in the model,")
    print("and that humidity*ibt is in doubt.")
    shown = inclusion.sel(g=[100, 150, 200], method="nearest")
    columns = ["posterior_mean", "posterior_mean_se", "out_of_reach"]
    print(shown[columns].to_dataframe(["quantity", "w", "g"]).round(3).to_string())
    print(f"\nThis took {time.perf_counter() - began:.0f} seconds.")
    if len(sys.argv) > 1:
        plot(surface, inclusion.isel(w=-1), sys.argv[1])


def plot(surface, inclusion, path):
    import matplotlib.pyplot as plt

    figure, (top, bottom) = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    rg.plot_sensitivity(surface, ax=top)
    rg.plot_sensitivity(inclusion, WATCHED, ax=bottom)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main()
