"""A PyMC model as functions of one flat vector on the unconstrained space."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.simulator import SimulatorRV
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import rewrite_pregrad
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_regen._bridge.batch import BatchFunction, plain_tensor
from pymc_regen._bridge.fingerprint import Fingerprint, probe_points
from pymc_regen._bridge.layout import Layout
from pymc_regen._bridge.repair import repaired
from pymc_regen._types import Array

_KEPT_MODELS = 8
_START_ATTEMPTS = 20
_recent: "OrderedDict[int, FlatModel]" = OrderedDict()


def flat_model(model: pm.Model | None = None) -> "FlatModel":
    """The flat form of a model, or of the one in context, with whatever it has compiled so far."""
    model = repaired(pm.modelcontext(model))
    flat = _recent.pop(id(model), None)
    if flat is None or not flat.is_current():
        flat = FlatModel(model)
    _recent[id(model)] = flat
    while len(_recent) > _KEPT_MODELS:
        _recent.popitem(last=False)
    return flat


class FlatModel:
    """Each function is built on first use, and reads ``pm.Data`` whenever it is called."""

    def __init__(self, model: pm.Model) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables, so there is nothing to sample.")
        self.model = model
        self._parts = _parts(model)
        self._initial_point = make_initial_point_fn(model=model)
        self.layout = self._find_layout()
        self._expanders: dict[tuple[str, ...], BatchFunction] = {}

    def __reduce__(self) -> tuple[Callable[..., "FlatModel"], tuple[pm.Model]]:
        return flat_model, (self.model,)

    def is_current(self) -> bool:
        """False once the model has gained or changed variables, or new data have resized them."""
        return (
            list(map(id, self._parts)) == list(map(id, _parts(self.model)))
            and self._find_layout() == self.layout
        )

    def check_regenerable(self) -> None:
        """Refuse a model whose density is itself random."""
        for op in (v.owner.op for v in self._graph if v.owner):
            if isinstance(op, MinibatchOp | MinibatchRandomVariable):
                raise ValueError(
                    "A model with pm.Minibatch or total_size cannot regenerate: its density "
                    "changes from one evaluation to the next. Use the full data."
                )
            if isinstance(op, SimulatorRV):
                raise ValueError(
                    "A model with pm.Simulator cannot regenerate: it has no density to evaluate. "
                    "Use pm.sample_smc, or write the likelihood out."
                )

    def logp(self, position: Array) -> float:
        """The log density with its Jacobian; -inf where it is not a number."""
        value = float(self._logp(np.ascontiguousarray(position, dtype=float)))
        return value if value == value else -np.inf

    def logp_batch(self, positions: Array) -> Array:
        """``logp`` of each row."""
        with np.errstate(invalid="ignore"):
            total = np.sum(self._terms(*self._values(positions)), axis=0, dtype=float)
        return np.where(np.isnan(total), -np.inf, total)

    def grad_batch(self, positions: Array) -> Array:
        """The gradient at each row, which is zero in the discrete coordinates."""
        return self.layout.ravel(
            dict(zip(self.layout.names, self._gradients(*self._values(positions)), strict=True))
        )

    @cached_property
    def has_gradient(self) -> bool:
        try:
            return not self.layout.discrete.all() and bool(self._gradient_graph)
        except (NotImplementedError, NullTypeGradError):
            return False

    def constrain(
        self, positions: Array, var_names: Sequence[str] | None = None
    ) -> dict[str, Array]:
        """Free variables and Deterministics at positions with any leading dimensions."""
        model = self.model
        if var_names is None:
            var_names = [v.name for v in model.free_RVs + model.deterministics]
        names = tuple(var_names)
        if names not in self._expanders:
            values = {v.name: v for v in model.value_vars}
            outputs = model.replace_rvs_by_values(
                [values[n] if n in values else model[n] for n in names]
            )
            self._expanders[names] = BatchFunction(model.value_vars, outputs)
        results = self._expanders[names](*self._values(positions.reshape(-1, self.layout.size)))
        return {
            name: result.reshape(positions.shape[:-1] + result.shape[1:])
            for name, result in zip(names, results, strict=True)
        }

    def unconstrain(self, draws: Mapping[str, Array]) -> Array:
        """Positions from the free variables' values, which may share leading dimensions."""
        arrays = [(np.asarray(draws[rv.name]), rv.type.ndim) for rv in self.model.free_RVs]
        batch = arrays[0][0].shape[: arrays[0][0].ndim - arrays[0][1]]
        values = self._forward(*(a.reshape(-1, *a.shape[a.ndim - ndim :]) for a, ndim in arrays))
        flat = self.layout.ravel(dict(zip(self.layout.names, values, strict=True)))
        return flat.reshape(*batch, self.layout.size)

    def starts(
        self, rng: np.random.Generator, n: int, initvals: Any = None, spread: float = 1.0
    ) -> list[Array]:
        """PyMC's initial point, jittered uniformly by ``spread``, where the density is finite.

        ``initvals`` is one dict of values, or a sequence of them that is used in rotation.
        """
        overrides = [initvals] if initvals is None or isinstance(initvals, Mapping) else initvals
        makers = [
            make_initial_point_fn(model=self.model, overrides=given)
            if given
            else self._initial_point
            for given in overrides
        ]
        seeds = rng.integers(2**30, size=n)
        centres = np.array(
            [self.layout.ravel(makers[i % len(makers)](int(seeds[i]))) for i in range(n)]
        )
        starts, pending = centres.copy(), np.arange(n)
        for attempt in range(_START_ATTEMPTS):
            shrink = (
                1.0 if attempt < _START_ATTEMPTS // 2 else 0.1 * (attempt + 1 < _START_ATTEMPTS)
            )
            jitter = rng.uniform(-spread, spread, (len(pending), self.layout.size))
            starts[pending] = centres[pending] + shrink * jitter * ~self.layout.discrete
            pending = pending[~np.isfinite(self.logp_batch(starts[pending]))]
            if not len(pending):
                return list(starts)
        terms = self._terms(*self._values(starts[pending[:1]]))
        bad = [
            name for name, t in zip(self._term_names, terms, strict=True) if not np.isfinite(t[0])
        ]
        raise pm.exceptions.SamplingError(
            f"The log density of {', '.join(bad)} is not finite at the starting point. Check the "
            "data against the likelihood's support with model.debug(), or pass initvals."
        )

    def fingerprint(self) -> Fingerprint:
        """What tells this model, with its present data, from any other."""
        points = probe_points(self.layout, self.layout.ravel(self._initial_point(0)))
        terms = dict(zip(self._term_names, self._terms(*self._values(points)), strict=True))
        return Fingerprint.of(self.layout, terms, self.constrain(points))

    def flat_graph(self, gradient: bool) -> tuple[Variable, list[Variable]]:
        """The flat input, and the log density with or without its gradient as a graph of it."""
        position = pt.tensor("position", dtype="float64", shape=(self.layout.size,))
        outputs = [self._logp_graph.astype("float64")]
        if gradient:
            parts = [part.ravel() for part in self._gradient_graph]
            outputs.append(pt.concatenate(parts).astype("float64"))
        replacements = {}
        for value, where, shape in zip(
            self.model.value_vars, self.layout.slices, self.layout.shapes, strict=True
        ):
            part = position[where].reshape(shape) if shape else position[where.start]
            replacements[value] = value.type.filter_variable(part.astype(value.type.dtype))
        return position, clone_replace(outputs, replacements, rebuild_strict=False)

    def _values(self, positions: Array) -> list[Array]:
        return list(self.layout.unravel(positions).values())

    def _find_layout(self) -> Layout:
        point = self._initial_point(0)
        values = self.model.value_vars
        return Layout(
            tuple(v.name for v in values),
            tuple(point[v.name].shape for v in values),
            tuple(v.type.dtype for v in values),
        )

    @cached_property
    def _graph(self) -> list[Variable]:
        return list(ancestors(self.model.basic_RVs + self.model.potentials + self._observations))

    @property
    def _observations(self) -> list[Variable]:
        return [self.model.rvs_to_values[rv] for rv in self.model.observed_RVs]

    @property
    def _term_names(self) -> list[str]:
        return [
            v.name for v in self.model.free_RVs + self.model.observed_RVs + self.model.potentials
        ]

    @cached_property
    def _term_graphs(self) -> list[Variable]:
        return [plain_tensor(term).sum() for term in self.model.logp(sum=False)]

    @cached_property
    def _logp_graph(self) -> Variable:
        terms = self._term_graphs
        return rewrite_pregrad(clone_replace(pt.add(*terms) if len(terms) > 1 else terms[0]))

    @cached_property
    def _gradient_graph(self) -> list[Variable]:
        continuous = self.model.continuous_value_vars
        found = pt.grad(self._logp_graph, continuous, disconnected_inputs="ignore")
        gradients = dict(zip(continuous, found, strict=True))
        return [
            plain_tensor(gradients[v]) if v in gradients else plain_tensor(v).zeros_like("float64")
            for v in self.model.value_vars
        ]

    @cached_property
    def _terms(self) -> BatchFunction:
        return BatchFunction(self.model.value_vars, self._term_graphs)

    @cached_property
    def _gradients(self) -> BatchFunction:
        return BatchFunction(self.model.value_vars, self._gradient_graph)

    @cached_property
    def _forward(self) -> BatchFunction:
        given = {rv: rv.type() for rv in self.model.free_RVs}
        outputs = [
            transform.forward(value, *rv.owner.inputs)
            if (transform := self.model.rvs_to_transforms[rv])
            else value
            for rv, value in given.items()
        ]
        return BatchFunction(list(given.values()), clone_replace(outputs, given))

    @cached_property
    def _logp(self) -> Callable[[Array], Array]:
        position, [logp] = self.flat_graph(gradient=False)
        return self.compile(position, logp)

    def compile(self, position: Variable, outputs: Any, mode: str | None = None) -> Any:
        """A PyTensor function of the flat input, with parameter checks as the model wants them."""
        with self.model:
            return pm.compile(
                [position], outputs, mode=mode, on_unused_input="ignore", trust_input=True
            )


def _parts(model: pm.Model) -> list[Any]:
    """The objects that define a model's density and start."""
    return [
        model.check_bounds,
        *model.named_vars.values(),
        *model.rvs_to_transforms.values(),
        *model.rvs_to_initial_values.values(),
    ]
