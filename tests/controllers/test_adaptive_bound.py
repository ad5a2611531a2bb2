"""The adaptive controller's promise, on noise that is chosen to defeat it."""

import warnings

import numpy as np
from hypothesis import event, given, seed, settings
from hypothesis import strategies as st

import smpc
from tests.controllers.test_properties import SEED, SETTINGS

STEPS, DEVIATION = 200, 0.1


def bursts(rng):
    loud = np.repeat(rng.choice([0.1, 1, 30], STEPS), rng.integers(1, 40, STEPS))
    return lambda t, room, scale: loud[t] * DEVIATION * rng.normal(size=2)


def drifts(rng):
    slope = rng.normal(0, 0.02, 2)
    return lambda t, room, scale: slope * t + DEVIATION * rng.normal(size=2)


def kicks(rng):
    """Silence, so that the level falls, and then just enough to violate once it has relaxed."""
    relaxed = rng.choice([0.5, 2, 20])
    return lambda t, room, scale: (room + 1e-3) * (scale < relaxed) * (rng.random(2) < 0.7)


def always(rng):
    return lambda t, room, scale: room + 1e-3


@seed(SEED)
@settings(SETTINGS, max_examples=SETTINGS.max_examples // 5)
@given(
    st.integers(0, 2**32),
    st.sampled_from([bursts, drifts, kicks, kicks, always]),
    st.sampled_from(["horizon", "horizon", "step", "limit"]),
    st.sampled_from([0.6, 0.9, 0.99]),
    st.sampled_from([0.05, 0.15, 1.0]),
    st.sets(st.sampled_from(["two-sided", "weak input", "feedback", "limits", "model", "u_prev"])),
)
def test_the_bound_holds_at_every_step_of_every_run(number, noise, scope, beta, pace, has):
    rng = np.random.default_rng(number)
    horizon, adversary = int(rng.integers(1, 7)), noise(rng)
    A, B = np.diag(rng.uniform(0, 0.9, 2)), np.eye(2) + 0.2 * rng.normal(size=(2, 2))

    def wrong_model():
        return smpc.Model(A * rng.uniform(0.8, 1.1), B, w_cov=DEVIATION**2)

    problem = smpc.Problem(
        wrong_model(), horizon=horizon, Q=1, R=0.1, y_max=0, confidence=beta, scope=scope,
        y_min=-3 if "two-sided" in has else None, u_min=-1 if "weak input" in has else None,
        feedback="lqr" if "feedback" in has else None,
    )  # fmt: skip
    controller = smpc.AdaptiveController(problem, method="boole", pace=pace)
    window, x, applied = horizon if scope == "horizon" else 1, np.zeros(2), None
    violated, unsafe_plans, may_be_excused = [], 0, []

    for t in range(STEPS):
        y_max = rng.uniform(-1, 1) if "limits" in has else 0.0
        model = wrong_model() if "model" in has and t % 50 == 49 else None
        with warnings.catch_warnings(action="ignore", category=smpc.InfeasibleWarning):
            u = controller.step(x, y_max=y_max, model=model, u_prev=applied)
        if t:
            failed = windows_with(violated, window)
            if scope != "limit":
                failed = failed.any(axis=1, keepdims=True)
            check(controller, failed, windows_with(may_be_excused, window).sum(), window, pace)

        applied = u + 0.1 * rng.normal(size=2) * ("u_prev" in has)
        mean = A @ x + B @ applied
        x = mean + adversary(t, y_max - mean, controller.scale)
        violated.append(np.r_[(x < -3)[: 2 * ("two-sided" in has)], x > y_max])
        is_safe = controller.plan.status in ("optimal", "unavoidable-risk")
        unsafe_plans = 0 if is_safe else unsafe_plans + 1
        at_cap = np.array([status.scale == 100 for status in controller.by_limit.values()])
        may_be_excused.append(violated[-1] & (at_cap | (unsafe_plans >= horizon)))
    event(f"{noise.__name__}, {'some' if controller.excused else 'none'} excused")


def windows_with(flags, window):
    """For each step so far, whether one of the last few had each flag."""
    counts = np.cumsum(flags, axis=0)
    return counts - np.pad(counts, [(window, 0), (0, 0)])[: len(counts)] > 0


def check(controller, failed, most_excused, window, pace):
    steps, risk = len(failed), 1 - controller.problem.confidence
    statuses = list(controller.by_limit.values())[: failed.shape[1]]
    assert controller.excused <= most_excused
    for failures, status in zip(failed.sum(axis=0), statuses, strict=True):
        assert status.rate == 1 - failures / steps
        assert failures <= risk * steps + window * status.debt + controller.excused + 1e-9
        assert -1.5 / pace <= status.debt <= np.log(1e4) / pace + 1
