"""The thresholds by which a route is chosen, and their presets for each kind of question."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Policy:
    """The thresholds that a `Reweighter` goes by.

    Shares are fractions of the base run's draws, and biases are in Monte Carlo standard errors.
    """

    #: The number of questions that are asked together, for which each one's tests are corrected.
    among: int = 1
    #: Whether the draws are reused even if the run has problems, which the caller then reports.
    uses_any_run: bool = False
    #: Whether the target may be sampled afresh. If not, a question may go unanswered.
    may_sample: bool = True
    #: A target with more observations and parameters than this is compiled, unless it can use the
    #: base's code. Below this, NumPy answers in a fraction of the time that compiling takes.
    compiled_size: float = 2000
    #: Whether a new run's marginal likelihood is found by bridge sampling against its own re-entry
    #: density. Otherwise intermediate runs join it to the base. That gives the base's part of the
    #: error tour by tour, which a sum over folds needs.
    bridges: bool = True
    #: The least overlap, from 0 to 1, of neighbouring runs on the path between two models.
    least_overlap: float = 0.12

    #: The least relative ESS at which plain weights are accepted.
    plain_ess: float = 0.6
    #: A region counts as unreached if a draw there would have this many times the mean weight.
    largest_weight: float = 10.0
    #: The most that the unreached regions along the searched lines may bias plain weights' shifts.
    plain_bias: float = 0.2
    #: The most coordinates along which the target's density is searched.
    most_lines: int = 24
    #: The most coordinates of a target that is searched for funnels. With many effects, their scale
    #: is well determined, and the Hessians that the search needs are costly.
    marginal_size: int = 40
    #: A funnel's neck was missed if this many effective draws were expected beyond the last draw.
    neck_draws: int = 8

    #: The least relative ESS of transported draws, under a map of a few coordinates and under a map
    #: of all. The first is high because the target's tours then only jump along lines, with no
    #: Hamiltonian moves, and cannot follow a change in shared variables.
    local_ess: float = 0.8
    moved_ess: float = 0.1
    #: With at most this many coordinates, a map is accepted whatever its relative ESS: jumps along
    #: the coordinates make up for it, and the lengths of the tours decide. No local map is tried,
    #: as a map of all coordinates is as cheap.
    few_coordinates: int = 4
    #: The least number, and the least share, of target draws that are pooled with transported ones.
    target_draws: int = 300
    target_share: float = 0.05
    #: The share of target draws is at least this minus the transported draws' relative ESS.
    wanted_ess: float = 0.6
    #: An unreached region that could bias a mean by ``pooled_bias`` must expect ``unreached_draws``
    #: draws of the target.
    pooled_bias: float = 0.5
    unreached_draws: int = 20
    #: Only target draws estimate such a region's mass, so their share is this many times that mass.
    unreached_share: float = 8.0
    #: The most MCMC moves in a tour of the target, and in a trial tour from a separate mode. Longer
    #: tours show that the transported draws are too poor a re-entry density.
    longest_tour: int = 200
    longest_return: int = 40
    #: A new run has missed a region if it has no draw there, where this many were expected.
    missed_draws: int = 15

    #: The least relative ESS of the weights when new rows add elements to a variable. It is lower
    #: than that of plain weights, as the likelihood of those rows bounds the weights.
    grown_ess: float = 0.3
    #: In a chain of updates, the draws are renewed once their relative ESS, counted from the draws
    #: that were first sampled, is below ``worn_ess``. The new draws must reach ``fresh_ess``.
    worn_ess: float = 0.4
    fresh_ess: float = 0.55

    #: The share of the tours that form a pilot, which chooses the route of each left-out unit and
    #: takes no part in the estimates.
    pilot_share: float = 0.25
    #: The largest Pareto k, and the least relative ESS, of a unit's weights in that pilot.
    unit_shape: float = 1 / 3
    unit_ess: float = 0.2
    #: Weights with this relative ESS are kept for any ``target_mcse``: no route does much better.
    even_ess: float = 0.8
    #: The default Monte Carlo error of an elpd, as a fraction of the elpd's own standard error.
    mcse_in_se: float = 0.02
    #: An effect is integrated out only for a unit with at least this share of its observations.
    least_share: float = 0.02
    #: The most evaluations of the density, at each draw, that integrating effects out may take: for
    #: each unit that would otherwise be a question of its own, and in all.
    passes_a_unit: int = 50
    most_passes: int = 2000
    #: The quadrature gets more nodes until its noise in nearly all log weights has at most this sd.
    quadrature_noise: float = 0.35


ONE_QUESTION = Policy()
#: For a question about an earlier answer. A chain of updates cannot afford to compile each model.
ONE_UPDATE = Policy(compiled_size=math.inf)
#: For a Bayes factor alone, which is reported with any problems of the run.
ONE_FACTOR = Policy(uses_any_run=True)
#: For each of many questions. The caller sets ``among``.
MANY_QUESTIONS = Policy(uses_any_run=True, compiled_size=math.inf, bridges=False)
#: For a question that may use only half of the run. More draws of the target make up for that.
HELD_OUT = replace(MANY_QUESTIONS, plain_ess=0.9, target_share=1.0)
#: For one term of a sum over folds. Intermediate runs cost a compilation, so less overlap will do.
FOLDS = Policy(uses_any_run=True, compiled_size=math.inf, bridges=False, least_overlap=0.03)
#: For one origin of a forecast. New runs share a compilation, so long tours are given up sooner.
FORECASTS = replace(FOLDS, longest_tour=30, worn_ess=0.2)
