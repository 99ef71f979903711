"""A model and a step that need no compilation, for testing what surrounds a sampler."""

import os
import signal

import numpy as np
import pymc as pm
import xarray as xr

import pymc_regen as rg
from pymc_regen._compat import get_group
from pymc_regen._steps.base import RegenerativeStep
from pymc_regen._types import Draw
from tests.harness import check_run

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def toy_model(observed=(0.3, 1.0)):
    """On the unconstrained space its posterior is standard normal, whatever is observed."""
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        x = pm.Normal("x", dims="side")
        scale = pm.LogNormal("scale")
        pm.Deterministic("scaled", x * scale, dims="side")
        pm.Normal("y", pm.Data("centre", 0.0), observed=np.array(observed), dims="side")
    return model


class Refresh:
    """An autoregression that starts afresh with a fixed probability."""

    def __init__(self, size, rate, hook):
        self.size, self.rate, self.hook = size, rate, hook

    def start(self, rng):
        return Draw(rng.standard_normal(self.size), True, {"rate": self.rate})

    def step(self, position, rng):
        self.hook()
        if rng.random() < self.rate:
            return self.start(rng)
        moved = 0.8 * position + 0.6 * rng.standard_normal(self.size)
        return Draw(moved, False, {"rate": self.rate, "moved": True})


class Toy(RegenerativeStep):
    """Exact for a standard normal. Its rate of regeneration depends a little on every pilot.

    ``hook`` is called before each move after tuning.
    """

    _min_tune = 4

    def __init__(self, rate=0.3, *, adapt=False, hook=lambda: None, vars=None, model=None):
        super().__init__(vars, stats={"rate": float, "moved": bool}, model=model)
        self._rate, self._adaptive, self._hook = rate, adapt, hook

    def _pilot_step(self, position, rng):
        return Refresh(len(position), 0.5, lambda: None).step(position, rng)

    def _fit(self, pilots, states, rng):
        wobble = np.tanh(sum(pilot.draws.sum() for pilot in pilots) / 100) / 10
        return {"rate": np.array(self._rate * (1 + wobble)), "seen": np.array(0)}

    def _kernel(self, tuned):
        return Refresh(self._flat.layout.size, float(tuned["rate"]), self._hook)

    def _adapt(self, tuned, tours, rng):
        assert tours.closed
        assert tours.regeneration[0]
        rate = 0.4 + np.tanh(tours.positions.sum()) / 10
        return {"rate": np.array(rate), "seen": tuned["seen"] + len(tours)}


class Trip:
    """A hook that calls ``action`` at the ``at``-th move that its process makes."""

    def __init__(self, at, action):
        self.left, self.action = at, action

    def __call__(self):
        self.left -= 1
        if self.left == 0:
            self.action()


def ctrl_c():
    raise KeyboardInterrupt


def die_once(marker):
    """Kill this process, unless another has left the marker first."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return
    os.kill(os.getpid(), signal.SIGKILL)


def run(model, *args, step=None, **kwargs):
    """``rg.sample`` with the toy step, seeded, on one core unless told otherwise."""
    options = {"tune": 20, "cores": 1, "random_seed": 1, **QUIET, **kwargs}
    return rg.sample(*args, step=step or Toy(model=model), model=model, **options)


def flags(trace):
    return trace["sample_stats"]["regeneration"].values


def assert_same_draws(first, second, draws=slice(None)):
    """``first`` must equal these draws of ``second``."""
    for name in ("posterior", "sample_stats"):
        xr.testing.assert_equal(get_group(first, name), get_group(second, name).isel(draw=draws))


def check_law(trace, adapted=False):
    """The toy posterior, in tours that are independent and alike."""
    exact = {
        "mean": (lambda draws: draws["x"][:, 0], 0.0),
        "square": (lambda draws: np.log(draws["scale"]) ** 2, 1.0),
    }
    draws = {name: trace["posterior"][name].values for name in ("x", "scale")}
    check_run(draws, flags(trace), exact, adapted=adapted)
