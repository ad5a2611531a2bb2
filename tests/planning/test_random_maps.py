"""The property run among obstacles: awkward plants and maps, which change in mid-run."""

import warnings

import numpy as np
from hypothesis import assume, event, given, seed, settings
from hypothesis import strategies as st

import smpc
from tests.controllers.test_properties import SEED, SETTINGS, field_cases, step
from tests.support import CONTROLLERS, assert_not_below, restarted


def scattered(rng, y, steps):
    """One to three obstacles near the outputs y of a plan that knows of none."""
    obstacles, size = [], np.abs(y).max() or 1.0
    for _ in range(rng.integers(1, 4)):
        dimensions = rng.integers(2, y.shape[1] + 1)
        center = y[rng.integers(1, len(y)), :dimensions] + 0.1 * size * rng.normal(size=dimensions)
        keywords = {"outputs": range(dimensions), "between_steps": rng.random() < 0.7}
        if rng.random() < 0.4:
            keywords["path"] = np.outer(range(steps), 0.03 * size * rng.normal(size=dimensions))
        if rng.random() < 0.4:
            keywords["path_cov"] = (0.02 * size) ** 2
        corners = center + 0.15 * size * rng.normal(size=(dimensions + 1, dimensions))
        is_ball = rng.random() < 0.5
        obstacles.append(
            smpc.Obstacle.ball(center, 0.1 * size, **keywords)
            if is_ball
            else smpc.Obstacle(corners, **keywords)
        )
    return obstacles


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 10)
@given(
    field_cases(),
    st.sampled_from(["boole", "tree"]),
    st.sampled_from([kind for kind in CONTROLLERS if kind is not smpc.TubeController]),
    st.integers(0, 2**32),
)
def test_among_obstacles_a_plan_keeps_its_promise_or_is_refused(case, method, kind, number):
    model, arguments, x, conditions, _ = case
    assume(model.ny > 1 and not (model.D.any() or model.Dw.any()))
    rng = np.random.default_rng(number)
    try:
        free = kind(smpc.Problem(model, **arguments), method=method)
        free.reset(x)
        step(free, x, conditions)
        problem = free.problem.replace(obstacles=scattered(rng, free.plan.y, 20))
        controller = kind(problem, method=method)
        controller.reset(x)
        step(controller, x, conditions)
    except (smpc.InputError, smpc.InfeasibleError) as error:
        event(type(error).__name__)
        return
    plan = controller.plan
    event(f"{plan.status}, {plan.obstacle_search}")
    assert plan.certified >= problem.confidence or plan.status != "optimal"
    estimate = plan.probability(samples=2000)
    assert estimate.value + estimate.error >= plan.certified - 1e-12
    if kind is smpc.OpenLoopController and problem.scope == "horizon":
        with warnings.catch_warnings(action="ignore"):
            runs = smpc.simulate(controller, x, runs=1000, seed=0)
        assert_not_below(runs.safe_rate, 1000, min(plan.certified, 0.999))
    if kind is smpc.OpenLoopController:
        conditions = {name: value for name, value in conditions.items() if name != "w_prev"}
    for _ in range(min(problem.horizon - 1, 3)):
        if rng.random() < 0.3:
            controller = restarted(controller, kind(problem, method=method))
        if issubclass(kind, smpc.RecedingHorizonController) and rng.random() < 0.5:
            conditions = conditions | {"obstacles": scattered(rng, plan.y, 20)[rng.integers(2) :]}
        x = plan.x[1] + plan.x_std[1] * rng.normal(size=model.nx)
        try:
            step(controller, x, conditions)
        except smpc.InfeasibleError as error:
            assert "hard limits" in str(error)  # noqa: PT017
            return
        plan = controller.plan
        if kind is smpc.RecedingHorizonController:
            estimate = plan.probability(samples=2000)
            assert estimate.value + estimate.error >= plan.certified - 1e-12
