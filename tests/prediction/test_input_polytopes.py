import numpy as np
import pytest

import smpc
from tests.support import CONTROLLERS, solve

SUPPLY = smpc.Polytope([0.7, 1.1], 0.9, on="u", name="supply")


def two_rooms(**changes):
    """Two heaters that share one supply."""
    model = smpc.Model(0.8 * np.eye(2), np.eye(2), w_cov=1e-3)
    arguments = {
        "horizon": 4,
        "Q": 1,
        "R": 0.01,
        "confidence": 0.9,
        "u_min": 0,
        "polytopes": SUPPLY,
    }
    return smpc.Problem(model, **arguments | changes)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
@pytest.mark.parametrize("kind", CONTROLLERS)
def test_the_supply_is_used_up_and_never_exceeded(kind, solver):
    controller = kind(two_rooms(), method="boole", solver=solver)
    runs = smpc.simulate(controller, [0, 0], runs=3, seed=0, x_ref=[7, 9])
    for used in (runs.u @ [0.7, 1.1], 1.1 * runs.u[..., 1] + 0.7 * runs.u[..., 0]):
        assert 0.9 - 1e-6 < used[:, 0].min() <= used.max() <= 0.9
    assert (runs.u.min() >= 0, runs.safe_rate) == (True, 1)


@pytest.mark.parametrize("feedback", [None, "lqr", "optimal"])
def test_it_stays_hard_in_an_infeasible_step(feedback):
    controller = smpc.RecedingHorizonController(
        two_rooms(y_min=1, feedback=feedback), method="boole"
    )
    with pytest.warns(smpc.InfeasibleWarning):
        u = controller.step([-5, -5])
    assert 0.9 - 1e-6 < u @ [0.7, 1.1] <= 0.9


def test_under_feedback_it_is_joint_and_has_its_name_in_the_risks():
    controller = smpc.OpenLoopController(two_rooms(u_min=None, feedback="lqr"), method="boole")
    runs = smpc.simulate(controller, [0, 0], runs=20_000, seed=0, x_ref=[7, 9])
    exceeded = (runs.u @ [0.7, 1.1] > 0.9).mean(axis=0)
    np.testing.assert_allclose(runs.plan.risks["supply"][:-1], exceeded, atol=0.006)
    np.testing.assert_allclose(1 - runs.limit_rates["supply"][:-1], exceeded)
    assert exceeded[0] == 0 < exceeded[1]


def test_optimal_feedback_shifts_heat_between_the_rooms_within_the_supply():
    problem = two_rooms(u_min=None, feedback="optimal")
    runs = smpc.simulate(
        smpc.OpenLoopController(problem, method="boole"), [0, 0], runs=500, seed=0, x_ref=[7, 9]
    )
    assert (runs.u @ [0.7, 1.1]).max() <= 0.9
    assert runs.u[:, 1:].std(axis=0).min() > 0.005


def test_steps_count_from_zero_for_inputs():
    plan = solve(two_rooms(polytopes=smpc.Polytope([1, 1], 0.5, steps=0, on="u")), [0, 0], x_ref=3)
    assert plan.u.sum(axis=1)[0] == pytest.approx(0.5)
    assert plan.u.sum(axis=1)[1] > 4


def test_errors_use_the_names():
    with pytest.raises(smpc.InfeasibleError, match="no inputs keep supply"):
        solve(two_rooms(u_min=1), [0, 0])
    cone = smpc.Polytope([[-1, 0], [0, -1]], -9, name="comfort")
    with pytest.raises(smpc.InfeasibleError, match="misses comfort row 0 at step 1"):
        solve(two_rooms(polytopes=[SUPPLY, cone]), [0, 0])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: smpc.Polytope(1, 1, on="x"), "on must be one of 'y', 'u'"),
        (lambda: smpc.Polytope(1, 1, name=3), "name must be some text"),
        (lambda: two_rooms(polytopes=[SUPPLY, SUPPLY]), "two limits have the name 'supply'"),
        (lambda: two_rooms(polytopes=smpc.Polytope([1, 1], 1, 4, on="u")), "from 0 to 3"),
        (lambda: two_rooms(polytopes=smpc.Polytope([1], 1, on="u", name="fuse")), "H of fuse"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises(smpc.InputError, match=message):
        attempt()


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6])
def test_each_row_holds_in_its_own_units(unit):
    H, h = np.array([[1, 1], [unit, -unit]]), np.array([1, unit])
    problem = smpc.Problem(
        smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=0.01), horizon=5, Q=1, R=0.1, y_max=50,
        confidence=0.9, polytopes=smpc.Polytope(H, h, on="u"),
    )  # fmt: skip
    controller = smpc.RecedingHorizonController(problem, method="boole")
    for x in np.random.default_rng(0).normal([-10, 10], 3, (30, 2)):
        assert (H @ controller.step(x) <= h).all()
