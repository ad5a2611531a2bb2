import copy
import pickle

import casadi
import numpy as np
import pytest
from scipy import special, stats

import smpc
from tests.support import METHODS, assert_not_below, one_in, quick


def one_row(kind=casadi.SX, **changes):
    """Maximise x, with x + 2ξ ≤ 1."""
    x = kind.sym("x")
    arguments = {
        "cost": -x,
        "mean": x,
        "cov": 4,
        "M": 1,
        "m": 1,
        "confidence": 0.9,
        "method": "boole",
    }
    changes = {name: value(x) if callable(value) else value for name, value in changes.items()}
    return smpc.ChanceProgram(x, **arguments | changes)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
@pytest.mark.parametrize("method", ["spectral", "boole", "boole-uniform", "tree"])
@pytest.mark.parametrize("confidence", [0.01, 0.3, 0.9, 1 - 1e-9])
def test_one_row_gives_the_closed_form(kind, method, confidence):
    solution = one_row(kind, method=method, confidence=confidence).solve()
    assert solution.x[0] == pytest.approx(1 + 2 * special.ndtri(1 - confidence), abs=2e-4)
    assert solution.certified >= confidence
    assert solution.promise == "proven"


def test_the_ellipsoid_backs_off_by_the_radius_of_its_rank():
    x = casadi.SX.sym("x", 3)
    cov = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    program = smpc.ChanceProgram(
        x,
        cost=-casadi.sum1(x),
        mean=x,
        cov=cov,
        M=np.eye(3),
        m=0,
        confidence=0.9,
        method="ellipsoid",
    )
    np.testing.assert_allclose(program.solve().x, -np.sqrt(stats.chi2.ppf(0.9, 2)), rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", one_in(2, range(6)))
def test_random_nonlinear_programs_keep_their_promise(method, seed):
    rng = np.random.default_rng(seed)
    size, rows, rank = 4, (2, 4, 9)[seed % 3], (4, 2)[seed % 2]
    L, M = 0.1 * rng.normal(size=(size, rank)), rng.normal(size=(rows, size))
    x = (casadi.SX, casadi.MX)[seed % 2].sym("x", size)
    m, target = 8 * np.abs(M @ L).sum(axis=1), 10 * M[0]
    solution = smpc.ChanceProgram(
        x, cost=casadi.sumsqr(x - target), mean=x + 0.1 * casadi.sin(x), cov=L @ L.T, M=M, m=m,
        confidence=0.85, method=quick(method),
    ).solve()  # fmt: skip
    phi = solution.x + 0.1 * np.sin(solution.x) + rng.normal(size=(40_000, rank)) @ L.T
    held = phi @ M.T <= m
    assert solution.certified >= 0.85
    assert_not_below(held.all(axis=1).mean(), len(held), solution.certified)
    assert solution.probability(samples=50_000).value == pytest.approx(
        held.all(axis=1).mean(), abs=0.01
    )
    np.testing.assert_allclose(solution.risks, 1 - held.mean(axis=0), atol=0.01)
    assert solution.cost == pytest.approx(((solution.x - target) ** 2).sum())


def test_the_tree_pays_once_for_repeated_rows_and_handles_opposed_ones():
    rows = {"M": [[1], [1], [2], [-1]], "m": [1, 1, 2, 50]}
    assert one_row(method="tree", **rows).solve().x[0] == pytest.approx(1 - 2 * 1.28155, abs=5e-3)
    assert one_row(method="boole", **rows).solve().x[0] == pytest.approx(1 - 2 * 1.83391, abs=1e-4)


def test_the_tree_solves_what_boole_cannot():
    band = {"M": [[1], [1], [-1], [-1]], "m": 3.5}
    with pytest.raises(smpc.InfeasibleError, match="row") as caught:
        one_row(**band).solve()
    assert caught.value.best_confidence == pytest.approx(1 - 4 * special.ndtr(-1.75), abs=1e-5)
    assert one_row(method="tree", **band).solve().certified >= 0.9


def test_bounds_side_constraints_and_parameters():
    x, p = casadi.MX.sym("x", 3), casadi.MX.sym("p")
    program = smpc.ChanceProgram(
        x, cost=-casadi.sum1(x), mean=x[0] + p, cov=1, M=1, m=0, confidence=0.5, method="tree",
        x_max=[np.inf, 0.3, np.inf], g=x[2] ** 2, g_max=4, parameters=p,
    )  # fmt: skip
    for value in (1.0, -7.0):
        solution = program.solve(value)
        np.testing.assert_allclose(solution.x, [-value, 0.3, 2], atol=1e-5)
        assert solution.x[1] <= 0.3
    for clone in (copy.deepcopy(program), pickle.loads(pickle.dumps(program))):
        np.testing.assert_array_equal(clone.solve(-7.0).x, solution.x)


@pytest.mark.parametrize("method", METHODS)
def test_rows_without_variance_or_limit_spend_no_risk(method):
    program = one_row(
        method=method, mean=lambda x: [x, x**3], cov=[0, 0], M=np.eye(2), m=[np.inf, 8]
    )
    solution = program.solve()
    assert 2 - 1e-6 < solution.x[0] <= 2
    assert solution.certified == 1
    assert solution.risks.tolist() == [0, 0]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_cost_does_not_matter(scale):
    solution = one_row(cost=lambda x: scale * (x - 5) ** 2).solve()
    assert solution.x[0] == pytest.approx(1 - 2 * special.ndtri(0.9), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_failure_raises(method, capfd):
    with pytest.raises(smpc.InfeasibleError, match="mean misses row 0 by 19"):
        one_row(method=quick(method), x_min=20).solve()
    with pytest.raises(smpc.InfeasibleError, match="g_min"):
        one_row(method=quick(method), g=lambda x: x**2, g_max=-1).solve()
    with pytest.raises(smpc.SolverError):
        one_row(method=quick(method), cost=lambda x: casadi.sqrt(-1 - x**2)).solve()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"confidence": 95}, "confidence.*0.95"),
        ({"cov": -1}, "cov must be positive semidefinite"),
        ({"cov": np.eye(2)}, "cov must be"),
        ({"M": [[1, 2]]}, "M must have shape"),
        ({"m": np.nan}, "m contains NaN"),
        ({"m": -np.inf}, "m contains -inf"),
        ({"method": "bool"}, "Did you mean 'boole'"),
        ({"x_min": 2, "x_max": 1}, "x_min and x_max"),
        ({"cost": lambda x: [x, x]}, "cost must be a scalar"),
        ({"mean": lambda x: x + casadi.SX.sym("stray")}, "mean depends on.*stray"),
        ({"mean": lambda x: casadi.MX.sym("other")}, "mean is MX"),
        ({"g": lambda x: x}, "g has no limits"),
        ({"g_min": 0}, "g is missing"),
        ({"parameters": lambda x: x}, "parameters must be"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises(smpc.InputError, match=message):
        one_row(**changes)


@pytest.mark.parametrize("method", ["spectral", "boole", "tree", "ellipsoid"])
def test_a_solver_failure_is_not_called_infeasible(method):
    x = casadi.SX.sym("x", 2)
    arguments = {
        "mean": 1 - x,
        "cov": 0.01,
        "M": np.eye(2),
        "m": 0,
        "confidence": 0.9,
        "method": method,
    }
    # The norm has no gradient at the default guess.
    program = smpc.ChanceProgram(x, cost=casadi.norm_2(x), **arguments)
    np.testing.assert_allclose(program.solve().x, program.solve(guess=1).x, atol=1e-5)
    with pytest.raises(smpc.SolverError, match="bounded below"):
        smpc.ChanceProgram(x, cost=-casadi.sum1(x), **arguments).solve()
