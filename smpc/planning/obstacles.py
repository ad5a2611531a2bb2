"""The planner among obstacles. Any half-planes give a proof, so it only has to choose good ones.

1. A warm step takes the half-planes of least risk along the last plan.
2. Otherwise, or if that plan is unsafe or ends against an obstacle, the faces are searched.
3. The half-planes are then turned about their obstacles, for as long as that pays.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from smpc.arrays import Array
from smpc.chance.bound import Method
from smpc.chance.methods import Boole
from smpc.chance.task import COLD
from smpc.errors import InfeasibleError, InputError, SolverError, SpreadError
from smpc.planning.linear import fixed_gain_planner
from smpc.planning.obstacle_search import FaceSearch, Legs, Node, unit
from smpc.planning.plan import Plan
from smpc.planning.planner import Goal, Planner, PlanRequest
from smpc.prediction.prediction import Prediction
from smpc.prediction.window import Window
from smpc.problem.conditions import Conditions
from smpc.problem.obstacle_map import HalfPlanes, ObstacleMap
from smpc.resources import time_is_up

# The convex solves that one search may take: from cold, and when there is a safe plan already.
_MOST_SOLVES = 1000
_MOST_SOLVES_WHEN_WARM = 60
# A solve by IPOPT counts as this many.
_IPOPT_SOLVE = 4
_MOST_TURNS = 15
_LONGEST_TURN = 32.0
# Turning ends when an iteration saves less than this fraction of the cost, or of the risk.
_COST_TOLERANCE = 1e-4
_RISK_TOLERANCE = 1e-2
# With this fraction of the noise, the search is for a way that the mean can take.
_NEARLY_NO_NOISE = 1e-2


def check_method(method: Method, obstacles: ObstacleMap) -> None:
    """Refuse a method that would need to know how an obstacle's errors are correlated in time."""
    if obstacles.is_uncertain and not method.takes_unknown_correlations:
        raise InputError(
            f"method {method.name!r} cannot take an obstacle with path_cov: it needs the "
            "correlation of that error in time, which is not known. Use method='tree' or 'boole'."
        )


def check_ends_are_clear(free: Plan, obstacles: ObstacleMap) -> None:
    """Raise if a plan that ignores the obstacles starts inside one, or must end inside one."""
    limits = free.problem.spec.limits
    plant = free.problem.spec.plant
    is_fixed = limits.H[limits.on_mean][:, plant.layout.x].any(axis=0)
    may_move = plant.at(free.details.window.start + len(free.u)).C[:, ~is_fixed].any(axis=1)
    positions = obstacles.positions(free.y)
    for index, name in enumerate(obstacles.names):
        is_inside = ~obstacles.is_clear(index, positions[index], positions[index])
        points = free.y @ obstacles.coordinates[index, : 2 + obstacles.is_solid[index]].T
        start, end = (np.array2string(point.round(12), precision=4) for point in points[[0, -1]])
        if is_inside[0] and obstacles.between_steps[index]:
            raise InfeasibleError(
                f"the start {start} is inside {name}. Start outside it, or to leave it at once, "
                "give it between_steps=False."
            )
        if is_inside[-1] and not (may_move & obstacles.is_read[index]).any():
            raise InfeasibleError(
                f"the goal {end}, which terminal_mean sets, is inside {name}. Move it, or make it "
                "a reference, and the plan will end as near to it as is safe."
            )


def with_advice(error: InfeasibleError, free: Plan, best: Plan, search: str) -> InfeasibleError:
    """Return the error of the `best` way found, given the `free` plan without obstacles."""
    details = best.details
    half_planes = details.conditions.added
    assert half_planes is not None
    obstacles = half_planes.map
    positions = obstacles.positions(free.y)
    risks = details.prediction.noise_under(details.conditions).row_risks(details.candidate.slack)
    at_start = np.where(half_planes.steps == 0, risks[details.prediction.rows.from_table :], 0.0)
    in_the_way = [
        name
        for index, name in enumerate(obstacles.names)
        if not obstacles.is_clear(index, positions[index, :-1], positions[index, 1:]).all()
    ]
    if free.status != "optimal":
        advice = "There is no plan without the obstacles either."
    elif at_start.max() > 1 - best.problem.spec.confidence:
        name = obstacles.names[half_planes.owners[at_start.argmax()]]
        advice = (
            f"But no input can help: the start alone is too near {name}. Start further from it, "
            "or give it between_steps=False."
        )
    elif search != "finished":
        advice = (
            "The search among the obstacles stopped at its limit of solves or at time_limit, so a "
            "way may exist. Leave out obstacles that are far off, or shorten the horizon."
        )
    else:
        advice = (
            f"The search found no better way round {', '.join(in_the_way) or 'the obstacles'}. A "
            "longer horizon or wider limits on the inputs may open one."
        )
        return SpreadError(f"{error} {advice}", error.best_confidence)
    return InfeasibleError(f"{error} {advice}", error.best_confidence)


class _Attempt(NamedTuple):
    """A search under so many times the noise."""

    scale: float = 1.0
    has_turned_faces: bool = False
    #: Whether its nodes are solved by the planner's own method, and not by Boole's.
    by_own_method: bool = False


class ObstaclePlanner(Planner):
    """Chooses the half-planes by `chooser`, unless the request's conditions have them already."""

    def __init__(self, free: Planner, chooser: Planner, solver: str) -> None:
        super().__init__(free.window, free.method)
        self._free = free
        self._chooser = chooser
        self._solver = solver
        self.rows = free.rows

    def for_window(self, window: Window) -> Self:
        free = self._free.for_window(window)
        chooser = free if self._chooser is self._free else self._chooser.for_window(window)
        return type(self)(free, chooser, self._solver)

    def prediction_for(self, signals: Array, gain: Array, request: PlanRequest) -> Prediction:
        assert request.conditions.added is not None
        return self._free.with_rows(request.conditions.added).prediction_for(signals, gain, request)

    def plan(self, request: PlanRequest, goal: Goal) -> Plan:
        obstacles = request.conditions.obstacles
        half_planes = request.conditions.added
        assert obstacles is not None
        check_method(self.method, obstacles)
        if half_planes is not None:
            return self._free.with_rows(half_planes).plan(request, goal)
        chooser = self._chooser
        choice = _Choice(chooser, request, goal, self._solver)
        plan, search = choice.best()
        if chooser is not self._free or (goal is Goal.CHEAPEST and plan.status != "optimal"):
            fixed = request._replace(conditions=plan.details.conditions, search_state=COLD)
            try:
                plan = self.plan(fixed._replace(guess=plan.u), goal)
            except InfeasibleError as error:
                free = chooser.plan(request, Goal.CHEAPEST_OR_SAFEST)
                raise with_advice(error, free, plan, search) from error
        details = plan.details._replace(obstacle_search=search, open_nodes=choice.open_nodes)
        return Plan(details, plan.method, plan.status)


class _Choice:
    """The choice of half-planes for one request."""

    def __init__(self, free: Planner, request: PlanRequest, goal: Goal, solver: str) -> None:
        assert request.conditions.obstacles is not None
        self._free = free
        self._request = request
        self._map = request.conditions.obstacles
        self._goal = goal
        self._solver = solver
        self._spec = free.window.spec
        self._seeks = Goal.SAFEST if goal is Goal.SAFEST else Goal.CHEAPEST_OR_SAFEST
        self._scale = request.conditions.obstacle_scale(self._spec)
        #: Where a search that was stopped would go on.
        self.open_nodes: tuple[Node, ...] = ()

    def best(self) -> tuple[Plan, str]:
        """Return the best plan found, and what became of the search."""
        warm = self._from_last_plan()
        if warm is not None and (time_is_up() or (_is_safe(warm) and not _ends_blocked(warm))):
            return warm, "local"
        # A step without a safe plan must not depend on the last one.
        best = warm if warm is not None and _is_safe(warm) else None
        free = self._free.plan(self._request._replace(search_state=COLD), self._seeks)
        if self._goal is Goal.CHEAPEST:
            check_ends_are_clear(free, self._map)
        has_finished = True
        for attempt in self._attempts(best):
            plan, finished = self._searched(free, attempt, best)
            has_finished = has_finished and finished
            if plan is not None and (best is None or _rank(plan) < _rank(best)):
                best = plan
            # Feedback that is chosen for the obstacles may open a way that was shut.
            tries_all = self._spec.optimises_gains or self._goal is Goal.SAFEST
            if time_is_up() or (best is not None and _is_safe(best) and not tries_all):
                break
        if best is None and time_is_up():
            best = warm
        if best is None:
            best = self._plan_with(self._free, self._faces_met(free), self._seeks, None)
        return best, "finished" if has_finished else "stopped"

    def _faces_met(self, free: Plan) -> Array:
        """Return the normals that face the start, so that a plan with no way round stops short."""
        staying = np.tile(free.y[0], (len(free.y), 1))
        normals = self._legs_of(free).least_risky(staying)
        for index, positions in enumerate(self._map.positions(staying)):
            # One that runs over the start keeps the face with which it arrives.
            if (is_hit := ~self._map.is_clear(index, positions[:-1], positions[1:])).any():
                last = max(int(is_hit.argmax()) - 1, 0)
                normals[index, last:] = normals[index, last]
        return normals

    def _attempts(self, warm: Plan | None) -> Iterator[_Attempt]:
        if self._goal is Goal.SAFEST:
            yield _Attempt(scale=3.0)
        yield _Attempt()
        if warm is not None:
            return
        if self._spec.optimises_gains:
            yield _Attempt(scale=0.3)
            return
        if not self._free.method.is_convex:
            yield _Attempt(by_own_method=True)
        yield _Attempt(scale=_NEARLY_NO_NOISE, has_turned_faces=True)

    def _from_last_plan(self) -> Plan | None:
        """Return the plan behind the half-planes that suit the last one, or the user's guess."""
        request = self._request
        steps = self._free.window.steps
        if request.last_signals is None:
            return None
        plant = self._spec.plant
        last = request.last_signals
        y = last[np.r_[1 : steps + 1, steps], plant.layout.y]
        route = request.last_route
        held = plant.expected(request.x, request.conditions.w_mean[:1])
        x = request.x[None, : plant.states]
        y[0] = plant.outputs(request.time, x, request.u_prev[None], held)[0]
        hints = None
        covs = np.zeros((len(y), len(y[0]), len(y[0])))
        if self._free.prediction is not None:
            covs = self._free.prediction.output_covariances
        elif route is not None:
            covs = route.covariances
        if route is not None and len(route.normals) == len(self._map):
            hints = route.normals[:, np.r_[1:steps, steps - 1]]
            hints = None if (hints[~self._map.is_solid, :, 2] != 0).any() else hints
        normals = Legs(self._map, covs, self._scale).least_risky(y, hints)
        conditions = request.conditions.with_rows(self._half_planes(normals))
        planner = self._free.with_rows(self._half_planes(normals))
        return planner.plan(request._replace(conditions=conditions), self._seeks)

    def _searched(
        self, free: Plan, attempt: _Attempt, rival: Plan | None
    ) -> tuple[Plan | None, bool]:
        """Return the plan that a search leads to, and whether it has finished.

        It runs under the gains, and on the linearisation, of the plan without obstacles.
        """
        own = self._free.method
        conditions = _within_reach(free, self._request.conditions)
        method = own if own.is_convex or attempt.by_own_method else Boole()
        window = (
            rival if rival is not None and free.details.window.is_linearised else free
        ).details.window
        planner = fixed_gain_planner(window._replace(added=None), method, self._solver)
        most = _MOST_SOLVES
        to_beat = np.inf
        if rival is not None and _is_safe(rival) and self._request.last_signals is not None:
            most = _MOST_SOLVES_WHEN_WARM
            to_beat = planner.prediction.cost(rival.details.candidate.value, conditions)
        if self._solver == "ipopt" or not planner.transcription.is_least_distance:
            most //= _IPOPT_SOLVE
        if attempt.scale != 1:
            scale = 1.0 if conditions.noise_scale is None else conditions.noise_scale
            scale = scale * np.full(conditions.limits.shape[1], attempt.scale)
            conditions = conditions.scaled(scale, conditions.scaled_by)
        request = self._request._replace(conditions=conditions)
        route = request.last_route
        is_plain = attempt == _Attempt()
        resumes = is_plain and route is not None and len(route.normals) == len(self._map)
        found = FaceSearch(planner, request, attempt.has_turned_faces).best(
            most, to_beat, route.open_nodes if route is not None and resumes else ()
        )
        if is_plain:
            self.open_nodes = found.open_nodes
        if found.normals is None or found.signals is None:
            return None, found.has_finished
        guess = found.signals[:-1, planner.prediction.layout.u]
        plan = self._plan_with(self._free, found.normals, self._seeks, guess)
        return self._turned(plan, self._free), found.has_finished

    def _turned(self, plan: Plan, free: Planner) -> Plan:
        """Turn the half-planes towards their least risk, and further while that goes on paying."""
        length = 1.0
        for _ in range(_MOST_TURNS):
            half_planes = plan.details.conditions.added
            assert half_planes is not None
            if time_is_up():
                break
            old = half_planes.normals
            normals = self._legs_of(plan).least_risky(plan.y, old)
            # A small turn shows the way, but a half-plane that binds at both ends turns slowly.
            turns = np.linalg.norm(normals - old, axis=2, keepdims=True)
            is_small = (turns > 0) & (length * turns < 0.3) & (length > 1)
            normals = np.where(is_small, unit(old + is_small * length * (normals - old)), normals)
            new = None
            goal = Goal.ATTEMPT if plan.status == "optimal" else self._seeks
            with contextlib.suppress(InfeasibleError, SolverError):
                new = self._plan_with(free, normals, goal, plan.u)
            has_paid = new is not None and _has_paid(plan, new)
            if new is not None and _rank(new) < _rank(plan):
                plan = new
            if not has_paid and length == 1:
                break
            length = min(2 * length, _LONGEST_TURN) if has_paid else 1.0
        return plan

    def _plan_with(self, free: Planner, normals: Array, goal: Goal, guess: Array | None) -> Plan:
        half_planes = self._half_planes(normals)
        conditions = self._request.conditions.with_rows(half_planes)
        request = self._request._replace(conditions=conditions, search_state=COLD, guess=guess)
        return free.with_rows(half_planes).plan(request, goal)

    def _half_planes(self, normals: Array) -> HalfPlanes:
        return HalfPlanes.of(self._map, normals, self._spec.scope)

    def _legs_of(self, plan: Plan) -> Legs:
        return Legs(self._map, plan.details.prediction.output_covariances, self._scale)


def _within_reach(free: Plan, conditions: Conditions) -> Conditions:
    """Lift the limits that are out of reach even without obstacles, which would shut every way."""
    if _is_safe(free):
        return conditions
    details = free.details
    risks = details.prediction.noise_under(conditions).row_risks(details.candidate.slack)
    is_lost = risks > (1 - free.problem.spec.confidence) / len(risks) * 1.01
    return details.prediction.rows.moved(conditions, np.where(is_lost, np.inf, 0.0))


def _is_safe(plan: Plan) -> bool:
    return plan.status == "optimal"


def _rank(plan: Plan) -> tuple[float, float, float]:
    """Return what makes one plan better than another: safety, then a clear mean, then cost."""
    found = plan.details.candidate
    if _is_safe(plan):
        return 0.0, 0.0, plan.cost
    return max(found.risk, 1e-9), -float(np.minimum(found.slack, 0.0).sum()), plan.cost


def _has_paid(old: Plan, new: Plan) -> bool:
    """Tell whether a new plan is better by enough to go on."""
    if _is_safe(old):
        return new.cost < old.cost - _COST_TOLERANCE * abs(old.cost)
    risk, excess, _ = _rank(new)
    old_risk, old_excess, _ = _rank(old)
    is_clearer = risk <= old_risk and excess < (1 - _RISK_TOLERANCE) * old_excess
    return risk < (1 - _RISK_TOLERANCE) * old_risk or is_clearer


def _ends_blocked(plan: Plan) -> bool:
    """Tell whether a plan's last step presses against an obstacle, which it might go round."""
    details = plan.details
    half_planes = details.conditions.added
    assert half_planes is not None
    rows = slice(details.prediction.rows.from_table, None)
    deviations = details.prediction.noise_under(details.conditions).row_deviations[rows]
    near = 4 * deviations + 1e-4 * half_planes.map.sizes[half_planes.owners]
    return bool(((details.candidate.slack[rows] < near) & (half_planes.steps == len(plan.u))).any())
