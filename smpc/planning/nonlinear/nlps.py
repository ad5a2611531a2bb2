"""The NLPs that all steps of a nonlinear problem share, and how they integrate the equations."""

from dataclasses import replace

import numpy as np

from smpc.arrays import Array, Mask
from smpc.chance.bound import Method, SmoothBound
from smpc.chance.casadi_calls import Range
from smpc.chance.row_noise import RowNoise
from smpc.chance.scope import bound_for
from smpc.model.collocation import Collocation
from smpc.model.flow import OUTPUTS_ONLY
from smpc.model.nonlinear_plant import NonlinearPlant
from smpc.planning.nonlinear.trajectories import CLEARANCE, Start, Trajectories
from smpc.prediction.kinds import RecursivePrediction
from smpc.prediction.prediction import Prediction
from smpc.prediction.shooting import AFFINE, NlpParameters, Scheme, Shooting
from smpc.prediction.stagewise import turning_places
from smpc.prediction.varying_spread import Shape
from smpc.prediction.window import Window
from smpc.resources import BoundedCache
from smpc.riccati import arrival_steps, output_arrival_steps

# A scheme is kept until it is this many times less accurate than asked. One that fails on some
# trajectory is near its worst there, so the next need not be as accurate as a first choice.
_WORSE = 30
_NEXT_WORSE = 5
# The quickest first. With more Runge-Kutta steps than these, collocation is faster.
_SCHEMES = (*(Scheme(substeps=n) for n in (1, 2)), *(Scheme(elements=n) for n in (1, 2, 4)))
# Collocation has no place for a delay line that moves on.
_WITH_DELAYS = tuple(Scheme(substeps=2**power) for power in range(11))

# The NLP's own integration is about this accurate, which limits how near the optimum it comes.
_ACCURACY = {"fast": 2e-5, "ipopt": 3e-8}
_MOST_NLPS = 12
# The states' range is this fraction of their size beyond their limits.
_FENCE = 1e-2


def scheme_for(trajectories: Trajectories, start: Start, accuracy: float, before: Scheme) -> Scheme:
    """Return the cheapest scheme of about this accuracy along a trajectory, or the one `before`."""
    flow = trajectories.plant.flow.traced
    at = trajectories.at
    base = start.signals
    if flow is None or flow.period is None:
        return AFFINE if flow is None else Scheme(substeps=0)
    *schemes, finest = _WITH_DELAYS if len(trajectories.plant.lines) else _SCHEMES
    if before == finest:
        return before
    points = _points(trajectories, base)[:-1]
    sizes = np.maximum(trajectories.sizes(*start), np.abs(base).max(axis=0))[at.x]
    ends = _ends(trajectories, base, trajectories.defects(*start))
    fastest = flow.fastest_modes(points).max()

    def error(scheme: Scheme) -> float:
        if scheme.substeps and fastest > scheme.substeps:
            # A fast mode at rest shows no error, until IPOPT moves it.
            return np.inf
        with np.errstate(all="ignore"):
            if scheme.elements:
                found = Collocation(flow, len(sizes), scheme.elements).solved(points, ends)[:, -1]
            else:
                found = flow.by_substeps(points, scheme.substeps or 0)[:, at.x]
            return float((np.abs(found - ends) / sizes).max())

    if before != AFFINE and error(before) <= _WORSE * accuracy:
        return before
    allowed = accuracy if before == AFFINE else _NEXT_WORSE * accuracy
    return next((scheme for scheme in schemes if error(scheme) <= allowed), finest)


def stage_numbers(trajectories: Trajectories, start: Start, scheme: Scheme) -> tuple[Array, Array]:
    """Return the `stages` and the `constants` of a `NlpParameters`."""
    base, linear = start
    at = trajectories.at
    flow = trajectories.plant.flow
    defects = trajectories.defects(*start)
    if scheme == AFFINE:
        A, B, C, D, _, _ = linear.matrices
        return np.block([[A, B], [C, D]]).reshape(len(base), -1), defects
    points = _points(trajectories, base)
    with np.errstate(all="ignore"):
        # The last step has only outputs, and the equations need not be defined so late.
        parts = (points[:-1], 0), (points[-1:], OUTPUTS_ONLY)
        stages = np.vstack([flow.smooth_points(p, flow.by_substeps(p, n), n)[0] for p, n in parts])
        values = flow.by_substeps(stages, OUTPUTS_ONLY)
        if not scheme.elements:
            values[:-1] = flow.by_substeps(stages[:-1], scheme.substeps or 0)
            return stages, defects - values
        assert flow.traced is not None
        collocation = Collocation(flow.traced, at.x.stop, scheme.elements)
        nodes = collocation.solved(stages[:-1], _ends(trajectories, base, defects))
    values[:-1, at.x] = nodes[:, -1]
    nodes = np.pad(nodes, [(0, 1), (0, 0), (0, 0)], "edge")
    return np.hstack([stages, nodes.reshape(len(base), -1)]), defects - values


def _points(trajectories: Trajectories, signals: Array) -> Array:
    x = signals[:, trajectories.at.x]
    u = signals[:, trajectories.at.u]
    return trajectories.plant.points(trajectories.steps, x, u, trajectories.held)


def _ends(trajectories: Trajectories, signals: Array, defects: Array) -> Array:
    """Return the flow's own next states, which lack any noise that is added to them."""
    ends = signals[1:, trajectories.at.x] + defects[:-1, trajectories.at.x]
    return ends - trajectories.plant.added_by(trajectories.held[:-1])


class Nlps:
    """Builds each NLP when it is first needed. Most problems need only one.

    Attributes
    ----------
    structure : Prediction
        One with the problem's rows and cost, and no dynamics or spread.
    bound : SmoothBound or None
        The method's bound on every row that may be random; None if it fixes the quantiles.
    """

    def __init__(
        self, window: Window, method: Method, risk: float, solver: str, shared: "Nlps | None"
    ) -> None:
        """`shared` are those of other added rows. All choices of such rows share their NLPs."""
        spec = window.spec
        plant = spec.plant
        assert isinstance(plant, NonlinearPlant)
        self._accuracy = _ACCURACY[solver]
        self.risk = risk
        self.built: BoundedCache[Shooting] = shared.built if shared else BoundedCache(_MOST_NLPS)
        flow = plant.flow.traced
        self._proportional = None if flow is None else flow.proportional_outputs()
        self.structure = _without_dynamics(window)
        rows = self.structure.rows
        is_noisy = plant.white_factor.any() or window.prior_factor.any() or spec.sensor is not None
        is_random = ~rows.on_mean & (~rows.on_inputs | (spec.feedback is not None)) & is_noisy
        is_random[rows.from_table :] |= rows.variances.any()
        #: All of the rows that an NLP is built for.
        self._pattern = np.concatenate(
            [rows.steps, is_random, *turning_places(self.structure)]
        ).tobytes()
        noise = RowNoise.of_response(is_random[:, None].astype(float), np.zeros((0, 1)))
        self.bound: SmoothBound | None = None
        if method.needs_only_variances:
            bound = bound_for(method, noise, self.risk, rows.groups(spec))
            self.bound = bound if bound.allocates_risk else None
        # The inputs' boxes are bounds on the variables, wherever they are hard.
        columns = spec.limits.columns
        self._is_box = (rows.columns >= columns["u_min"].start) & (
            rows.columns < columns["u_max"].stop
        )
        self._is_movable = _structurally_movable(window, self.structure)

    def scheme(self, trajectories: Trajectories, start: Start, before: Scheme) -> Scheme:
        """Return how the NLP is to integrate the equations along a trajectory."""
        return scheme_for(trajectories, start, self._accuracy, before)

    def nlp(
        self, trajectories: Trajectories, scheme: Scheme, allocates_risk: bool, shape: Shape | None
    ) -> Shooting:
        """Return the NLP of a scheme, whose spread is frozen or has this shape."""
        bound = self.bound if allocates_risk else None
        flow = trajectories.plant.flow.traced
        key = scheme, bound is None, self._pattern, shape
        return self.built.get(key, lambda: Shooting(self.structure, flow, scheme, bound, shape))

    def parameters(
        self,
        trajectories: Trajectories,
        start: Start,
        scheme: Scheme,
        prediction: Prediction | None,
        keeps_clear: bool = True,
    ) -> NlpParameters:
        """Return the numbers for a solve from a trajectory, under a prediction's spread or none."""
        base, linear = start
        conditions = trajectories.request.conditions
        sizes = trajectories.sizes(base, linear)
        rows = self.structure.rows
        slack = self.structure.slack(base, conditions)
        deviations = np.zeros(len(rows.H))
        if prediction is not None:
            deviations = prediction.noise_under(conditions).row_deviations
        is_deterministic = deviations == 0
        if keeps_clear:
            clearance = CLEARANCE * np.abs(rows.H) @ sizes
            slack = slack - np.where(
                is_deterministic & ~rows.on_inputs & ~rows.on_mean, clearance, 0.0
            )
        slack = np.where(is_deterministic & (self._is_box | ~self._is_movable), np.inf, slack)
        stages, constants = stage_numbers(trajectories, start, scheme)
        if prediction is None:
            prediction = self.structure
            if prediction.spec.weights.steps > 1:
                prediction = _without_dynamics(trajectories.window)
        return NlpParameters(
            prediction, conditions, base, sizes, stages, constants,
            trajectories.input_limits, self._fence(trajectories, start, sizes), slack, deviations,
            margins=np.zeros(len(slack)),
        )  # fmt: skip

    def _fence(self, trajectories: Trajectories, start: Start, sizes: Array) -> Range:
        """Return a range for the states, a little beyond the limits that are on them alone.

        IPOPT may break any row on its way, and so stray to where the equations make no sense. It
        never leaves the range of a variable.
        """
        base, linear = start
        at = trajectories.at
        limits = self.structure.spec.limits
        low, high = (np.full_like(base[:, at.x], side * np.inf) for side in (-1, 1))
        if self._proportional is None:
            return Range(low[1:], high[1:])
        table = trajectories.request.conditions.limits
        C = linear.at(0).C
        for output, state in zip(*np.nonzero(self._proportional & (C != 0)), strict=True):
            ends = np.array([limits.box(table, name)[:, output] for name in ("y_min", "y_max")])
            ends = base[:, state] + (ends - base[:, at.y][:, output]) / C[output, state]
            low[:, state] = np.maximum(low[:, state], ends.min(axis=0) - _FENCE * sizes[state])
            high[:, state] = np.minimum(high[:, state], ends.max(axis=0) + _FENCE * sizes[state])
        return Range(low[1:], high[1:])

    def at_bounds(self, prediction: Prediction, slack: Array, sizes: Array) -> Mask:
        """Return the hard limits on single inputs that a plan has reached."""
        return self._is_box & prediction.hard & (slack <= 1e-6 * np.abs(prediction.rows.H) @ sizes)


def _without_dynamics(window: Window) -> Prediction:
    spec = window.spec
    pattern = spec.plant.at(0)
    assert isinstance(spec.plant, NonlinearPlant)
    plant = spec.plant.linear(matrices=pattern._replace(A=0 * pattern.A))
    plain = replace(spec, plant=plant, sensor=None)
    no_gain = np.zeros((plant.nu, plant.states))
    return RecursivePrediction(window._replace(spec=plain, kalman=None, gain=no_gain))


def _structurally_movable(window: Window, structure: Prediction) -> Mask:
    """Return the rows to which some path leads from an input, whatever its slope."""
    plant = window.spec.plant
    rows = structure.rows
    assert isinstance(plant, NonlinearPlant)
    at = structure.layout
    flow = plant.flow.traced
    if flow is None:
        return np.ones(len(rows.H), dtype=bool)
    (A, B), (C, D) = (
        np.split(part, [at.x.stop], axis=1)
        for part in np.split(flow.dependence()[:, : at.u.stop], [at.x.stop])
    )
    arrivals = np.zeros(at.size)
    arrivals[at.x] = arrival_steps(A, B)
    arrivals[at.y] = output_arrival_steps(A, B, C, D)
    return np.asarray(((rows.H != 0) & (rows.steps[:, None] >= arrivals)).any(axis=1))
