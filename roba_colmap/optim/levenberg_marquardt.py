"""The one loop that minimises a sum of terms over parameter blocks.

Each iteration linearises the terms, which reweights their residuals, and takes a damped
Gauss-Newton step. The next linearisation judges that step, so no cost is evaluated on its own.

Eliminated variables follow a step only to first order, and catch up in the next. So a good step may
raise the cost for a while, and the loop is non-monotonic: it only returns to its best point, with
more damping, after several steps in a row have stayed above it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.progress import steps
from .layout import Layout, plan_layout
from .normal_equations import MIN_DAMPING, NormalEquations
from .parameters import Parameters
from .term import Linearization, Term

# Noise estimates and weights change between steps, so a rise of this much a residual is no rise.
_TOLERATED_RISE = 0.02
_NEGLIGIBLE_COST = 1e-9  # Without noise, rounding alone changes a cost by a large share.
_MAX_STEPS_UPHILL = 3
_DAMPING_AFTER_RISE = 1e-4
_DAMPING_FACTOR = 10.0


@dataclass(frozen=True)
class Settings:
    max_num_iterations: int
    # The loop has converged when the root mean square step is this many standard deviations.
    tolerance: float = 0.0
    # For terms with an exact cost. Then every step must lower it, and the loop has converged when
    # one lowers it by less than this share.
    cost_tolerance: float | None = None
    min_damping: float = MIN_DAMPING
    first_damping: float = 0.0  # It falls with each good step.
    # These two end the conjugate gradients where there is no factorisation of the whole matrix.
    linear_tolerance: float = 0.01
    max_num_linear_iterations: int = 2000
    moves_parameters: bool = True  # Otherwise only the terms' eliminated variables move.
    label: str = "Refining"  # For the progress bar.


@dataclass(frozen=True)
class Minimum:
    parameters: Parameters
    terms: list[Term]  # In the given order, with their eliminated variables at the minimum too.
    linearizations: list[Linearization]  # From just before the last step, unless that was judged.
    layout: Layout | None  # Another call with terms of the same shape may use it again.
    converged: bool


def minimize(
    parameters: Parameters, terms: Sequence[Term], settings: Settings, layout: Layout | None = None
) -> Minimum:
    """Find the nearest minimum."""
    terms = list(terms)
    best = parameters, terms
    best_cost = np.inf
    num_uphill = 0
    damping = _DAMPING_FACTOR * settings.first_damping
    converged = False
    is_exact = settings.cost_tolerance is not None
    for iteration in steps(settings.label, range(settings.max_num_iterations + is_exact)):
        linearizations: list[Linearization] = []  # This frees the memory of the last ones first.
        linearizations.extend(term.linearize(parameters) for term in terms)
        cost = _cost(linearizations)
        tolerated_rise = _TOLERATED_RISE * sum(each.num_residuals for each in linearizations)
        if settings.cost_tolerance is not None:
            converged = abs(best_cost - cost) <= settings.cost_tolerance * cost + _NEGLIGIBLE_COST
            tolerated_rise = 0.0
        num_uphill += 1
        if cost <= best_cost + tolerated_rise or converged:
            best = parameters, terms
            best_cost = cost
            num_uphill = 0
            damping = max(damping / _DAMPING_FACTOR, settings.min_damping)
        elif num_uphill > _MAX_STEPS_UPHILL or is_exact:
            parameters, terms = best
            linearizations.clear()
            linearizations.extend(term.linearize(parameters) for term in terms)
            num_uphill = 0
            damping = max(damping * _DAMPING_FACTOR, _DAMPING_AFTER_RISE)

        has_ended = converged or iteration == settings.max_num_iterations
        step = np.zeros(parameters.num_columns)
        if settings.moves_parameters and not has_ended:
            quadratics = [each.quadratic for each in linearizations]
            layout = layout or plan_layout(parameters, quadratics)
            equations = NormalEquations(layout, quadratics, damping)
            step, is_small = _damped_step(parameters, equations, settings)
            is_current = all(each.weights_are_current for each in linearizations)
            converged = is_small and is_current and not is_exact
            del quadratics, equations  # They would keep these Jacobians alive beside the next.
        parameters = parameters.plus(step)
        terms = [each.term_after(step) for each in linearizations]
        if converged:
            break
    return Minimum(parameters, terms, linearizations, layout, converged)


def _cost(linearizations: list[Linearization]) -> float:
    return sum(each.cost for each in linearizations)


def _damped_step(
    parameters: Parameters, equations: NormalEquations, settings: Settings
) -> tuple[np.ndarray, bool]:
    """The step, and whether the χ² that it is predicted to gain is within the tolerance."""
    gradient = equations.gradient()
    layout = equations.layout
    # With a factorisation, even a barely determined parameter costs only a few iterations.
    tolerance = settings.linear_tolerance if layout.strategy == "iterative" else 1e-5
    step = -equations.solve(gradient, tolerance, settings.max_num_linear_iterations)
    step = parameters.admissible(step)
    return step, bool(abs(step @ gradient) <= len(layout.order) * settings.tolerance**2)
