import casadi
import control
import numpy as np
import pytest
import scipy.sparse

import plants
import smpc
from tests.support import integrator, solve

CLEAN = {
    "A": [[1, 1], [0, 1]], "B": [[0], [1]], "C": [[1, 0], [1, 2]], "w_cov": [[1, 0], [0, 2]],
    "Q": [[2, 1], [1, 2]], "R": [[3]], "y_max": [40, 50], "x0": [-20, 4], "x_ref": [60, 0],
}  # fmt: skip


def plan_from(A, B, C, w_cov, Q, R, y_max, x0, x_ref):
    model = smpc.Model(A, B, C, w_cov=w_cov)
    problem = smpc.Problem(model, horizon=5, Q=Q, R=R, y_max=y_max, confidence=0.9, feedback="lqr")
    return solve(problem, x0, x_ref=x_ref)


FORMS = {
    "tuples": lambda a: tuple(map(tuple, a)) if a.ndim == 2 else tuple(a),
    "integers": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "fortran": lambda a: np.asfortranarray(a, dtype=float),
    "matrix": lambda a: np.atleast_2d(a).view(np.matrix),
    "sparse matrix": scipy.sparse.csr_matrix,
    "sparse array": lambda a: scipy.sparse.coo_array(np.atleast_2d(a)),
    "DM": lambda a: casadi.DM(a.tolist()),
    "columns": lambda a: a[:, None] if a.ndim == 1 else a,
    "rows": np.atleast_2d,
    "squeezed": np.squeeze,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_clean_result(form):
    typed = {name: FORMS[form](np.array(value)) for name, value in CLEAN.items()}
    assert np.array_equal(plan_from(**typed).u, plan_from(**CLEAN).u)


@pytest.mark.parametrize(
    "changes",
    [
        {"w_cov": [1, 2]},
        {"R": 3},
        {"Q": [[2, 1 + 1e-14], [1, 2]]},
        {"y_max": {"y[1]": 50, "y[0]": 40}},
        {"y_max": [[40, 50]] * 5, "x_ref": {"x[0]": [60] * 5}},
        {"A": [CLEAN["A"]] * 5},
    ],
)
def test_shorthands_give_the_clean_result(changes):
    np.testing.assert_allclose(plan_from(**CLEAN | changes).u, plan_from(**CLEAN).u, rtol=1e-9)


def test_inputs_are_copied_and_results_are_read_only():
    arrays = {name: np.array(value, dtype=float) for name, value in CLEAN.items()}
    plan = plan_from(**arrays)
    for array in arrays.values():
        array[:] = np.nan
    clean = plan_from(**CLEAN)
    assert (plan.cost, plan.x.tolist()) == (clean.cost, clean.x.tolist())
    assert solve(plan.problem, CLEAN["x0"], x_ref=CLEAN["x_ref"]).cost == clean.cost
    for array in (plan.u, plan.y_std, plan.gain, plan.problem.Q, plan.problem.model.A):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for frozen, name in ((plan, "status"), (plan.problem, "confidence"), (plan.problem.model, "A")):
        with pytest.raises(AttributeError):
            setattr(frozen, name, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A must be square, got shape \(2, 3\)"),
        ({"A": [[1, 2], [3]]}, "A must be a rectangular array"),
        ({"A": [[np.nan, 0], [0, 1]]}, "A contains NaN"),
        ({"B": [1, 2, 3]}, r"B must have shape \(2, any\).*got shape \(3,\)"),
        ({"B": [0, 1j]}, "B must be real"),
        ({"B": [0, 0]}, "plant that can be stabilised"),
        ({"C": "eye"}, "C must be a plain array"),
        ({"C": casadi.SX.sym("c", 2)}, "C must be"),
        ({"w_cov": [[1, 2], [2, 1]]}, "w_cov must be positive semidefinite.*-1"),
        ({"w_cov": [[1, 0], [0, -1e-12]]}, "w_cov must be positive semidefinite"),
        ({"w_cov": np.inf}, "w_cov contains inf"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [1, 2, 3]}, "Q must be a scalar, a diagonal of length 2"),
        ({"Q": [0, 1]}, "Q leaves a mode on the unit circle"),
        ({"R": -1}, "R must be positive semidefinite"),
        ({"y_max": [1, np.nan]}, "y_max contains NaN"),
        ({"y_max": np.ones(5)}, r"y_max must be.*\(at least 5, 2\)"),
        ({"y_max": np.ones((4, 2))}, r"y_max must be.*\(at least 5, 2\)"),
        ({"y_max": -np.inf}, "y_min and y_max leave no room"),
        ({"y_max": {"y0": 1}}, r"Did you mean 'y\[0\]'"),
        ({"x0": [1, 2, 3]}, "x0 must be a vector of length 2"),
        ({"x0": None}, "x0 must be"),
        ({"x_ref": np.inf}, "x_ref contains inf"),
        ({"A": [CLEAN["A"]] * 3}, "A covers 3 steps"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(smpc.InputError, match=message):
        plan_from(**CLEAN | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"confidence": 95}, "confidence.*pass 0.95"),
        ({"confidence": 1}, "confidence must lie strictly"),
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**6}, "horizon must be at most 199,999"),
        ({"horizon": 10**30}, "horizon must be at most"),
        ({"control_horizon": 11}, "control_horizon must be a whole number from 1 to 10"),
        ({"u_min": 1, "u_max": 0}, "u_min and u_max leave no room: got 1 to 0"),
        ({"feedback": -1}, "feedback must stabilise.*2"),
        ({"feedback": "LQR"}, "Did you mean 'lqr'"),
        ({"terminal_weight": "ricatti"}, "Did you mean 'riccati'"),
        ({"polytopes": [smpc.Polytope([1, 2], 1)]}, r"H of polytopes\[0\]"),
        ({"polytopes": [smpc.Polytope(1, 1, steps=[11])]}, r"step of polytopes\[0\]"),
        ({"polytopes": [(1, 1)]}, "must be a smpc.Polytope"),
        ({"sensor": smpc.Sensor(v_cov=0)}, "v_cov must be positive definite"),
        ({"sensor": smpc.Sensor(0, v_cov=1)}, "must see every unstable mode"),
        ({"sensor": smpc.Sensor(v_cov=1), "D": 1}, "sensor needs a C"),
    ],
)
def test_bad_problems_are_named(changes, message):
    with pytest.raises(smpc.InputError, match=message):
        integrator(**changes)


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"xref": 1}, "Did you mean 'x_ref'"),
        ({"y_ref": 1}, "output_weight"),
        ({"u_max": 1}, "u_max of u.0. is set at a step where the Problem has no such limit"),
        ({"y_min": 2}, "y_min and y_max"),
        ({"u_prev": [1, 2]}, "u_prev must be"),
        ({"method": "spectrall"}, "Did you mean 'spectral'"),
        ({"solver": "osqp"}, "solver must be one of"),
    ],
)
def test_bad_keywords_are_named(conditions, message):
    with pytest.raises(smpc.InputError, match=message):
        solve(integrator(y_max=1), 0, **conditions)


def test_safest_is_refused_for_a_fixed_allocation():
    with pytest.raises(smpc.InputError, match="method='boole'"):
        smpc.OpenLoopController(integrator(y_max=1), method="ellipsoid").safest(0)


class TestFromControl:
    @pytest.mark.parametrize(
        ("sys", "dt", "A", "period"),
        [
            (control.ss(-1, 1, 1, 0), 0.5, np.exp(-0.5), 0.5),
            (control.tf(1, [1, 1]), 0.5, np.exp(-0.5), 0.5),
            (control.ss(0.5, 1, 1, 0, 0.1), None, 0.5, 0.1),
            (control.ss(0.5, 1, 1, 0, 0.1), 0.1, 0.5, 0.1),
            (control.tf(1, [1, -0.5], True), None, 0.5, None),
            (control.ss(0.5, 1, 1, 0, True), 2, 0.5, 2),
        ],
    )
    def test_every_time_base_converts(self, sys, dt, A, period):
        model = smpc.Model.from_control(sys, w_cov=1, dt=dt)
        assert (model.A.item(), model.dt, model.Bw.item()) == (pytest.approx(A), period, 1)

    @pytest.mark.parametrize("disturbances", ["w", ["w"], 1, np.array([1])])
    def test_inputs_are_split_and_names_kept(self, disturbances):
        sys = plants.mass_spring_damper(dt=0)
        model = smpc.Model.from_control(sys, w_cov=1, disturbances=disturbances, dt=0.5)
        np.testing.assert_allclose(np.hstack([model.B, model.Bw]), plants.mass_spring_damper().B)
        assert (model.inputs, model.disturbances, model.outputs) == (("u",), ("w",), ("x1", "x2"))

    @pytest.mark.parametrize(
        ("sys", "arguments", "message"),
        [
            (control.ss(-1, 1, 1, 0), {}, "pass the sampling period"),
            (control.ss(-1, 1, 1, 0), {"dt": -1}, "dt must be positive"),
            (control.ss(-1, 1, 1, 0, None), {"dt": 1}, "no time base"),
            (control.ss(0.5, 1, 1, 0, 0.1), {"dt": 0.2}, "already sampled at 0.1"),
            (control.tf([1, 0, 0], [1, 1]), {"dt": 1}, "proper"),
            (control.tf(2, 1, 1), {}, "at least one state"),
            (np.eye(2), {}, "sys must be a control.StateSpace"),
            (plants.afti_f16(), {"disturbances": ["w_elevater"]}, "Did you mean 'w_elevator'"),
            (plants.afti_f16(), {"disturbances": [4]}, "from 0 to 3"),
            (plants.afti_f16(), {"disturbances": [2, 2]}, "different inputs"),
            (plants.afti_f16(), {"disturbances": range(4)}, "leave one to control"),
        ],
    )
    def test_what_is_missing_is_named(self, sys, arguments, message):
        with pytest.raises(smpc.InputError, match=message):
            smpc.Model.from_control(sys, w_cov=1, **arguments)
