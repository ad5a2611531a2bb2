"""What is too large for memory is refused before it is tried."""

import subprocess
import sys
import tracemalloc

import casadi
import numpy as np
import pytest

import smpc
from smpc.cli import main
from tests.support import solve


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr("smpc.resources.available_memory", lambda: 1e9)


def disc(sides):
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def in_a_disc(horizon=20, steps=None, **arguments):
    model = smpc.Model(0.9 * np.eye(2), np.eye(2), w_cov=1e-4)
    polytope = smpc.Polytope(disc(900), 1, steps)
    return smpc.Problem(
        model, horizon=horizon, Q=1, R=1, confidence=0.9, polytopes=polytope, **arguments
    )


def program(method):
    x = casadi.SX.sym("x", 2)
    return smpc.ChanceProgram(
        x, cost=casadi.sumsqr(x - 3), mean=x, cov=1e-3, M=disc(20_000), m=1, confidence=0.9,
        method=method,
    )  # fmt: skip


def slow_tube():
    model = smpc.Model(0.999 * np.eye(2), np.eye(2), w_cov=1e-6)
    problem = in_a_disc(horizon=10).replace(model=model)
    return smpc.TubeController(problem, method="boole-uniform")


def many_runs(**arguments):
    case = smpc.examples.mass_spring_damper()
    return smpc.simulate(
        smpc.OpenLoopController(case.problem, method="boole"), case.x0, **arguments
    )


TOO_LARGE = {
    "cantelli": (lambda: solve(in_a_disc(), [0, 0], "cantelli", x_ref=2), "boole-uniform"),
    "ipopt": (lambda: solve(in_a_disc(), [0, 0], "boole", "ipopt", x_ref=2), "boole-uniform"),
    "tree": (lambda: solve(in_a_disc(), [0, 0], "tree"), "boole-uniform"),
    "exact": (lambda: solve(in_a_disc(), [0, 0], "exact"), "boole-uniform"),
    "infeasible": (lambda: solve(in_a_disc(u_min=0), [5, 5], "ellipsoid"), "fewer limits"),
    "chosen steps": (lambda: solve(in_a_disc(10_000, range(1, 10_001)), [0, 0]), "fewer limits"),
    "tube": (slow_tube, "fewer limits"),
    "noise": (lambda: smpc.Autoregressive(np.full(4000, 1e-5), 1), "lower order"),
    "program": (lambda: program("boole").solve(), "boole-uniform"),
    "probability": (lambda: smpc.probability([0, 0], 1, disc(25_000), 3), "fewer"),
    "covariance": (lambda: smpc.probability(np.zeros(25_000), 1, np.ones(25_000), 3), "fewer"),
    "trajectories": (lambda: many_runs(runs=10**6, keep_trajectories=True), "keep_trajectories"),
    "forecast": (lambda: smpc.examples.building().conditions(10**12), "fewer steps"),
}


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("case", TOO_LARGE)
def test_the_refusal_gives_both_sizes_and_a_remedy(case):
    attempt, remedy = TOO_LARGE[case]
    with pytest.raises(smpc.InputError, match=rf"needs about .* GB .* at most 1\.0 GB.*{remedy}"):
        attempt()


@pytest.mark.usefixtures("little_memory")
def test_what_needs_little_memory_is_not_refused():
    assert solve(in_a_disc(), [0, 0], "boole-uniform", x_ref=2).certified >= 0.9
    assert solve(in_a_disc(), [0, 0], "boole", x_ref=2).certified >= 0.9
    # The unconstrained optimum is safe, so no risk has to be allocated.
    assert solve(in_a_disc(), [0, 0], "boole").solver == "none"


def test_the_command_checks_the_steps_before_it_builds_their_forecast(capsys):
    assert main(["simulate", "building", "--steps", "1000000000000"]) == 2
    assert "--steps must be" in capsys.readouterr().err


def test_a_long_run_does_not_copy_the_matrices_for_every_step():
    model = smpc.Model(0.5 * np.eye(40), np.ones(40), np.ones(40), w_cov=1e-3)
    problem = smpc.Problem(model, horizon=2, Q=1, R=1, confidence=0.9, y_max=5)
    tube = smpc.TubeController(problem, method="boole")
    tracemalloc.start()
    smpc.simulate(tube, np.zeros(40), runs=1, steps=1000, seed=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1000 * model.A.nbytes / 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on the address space")
def test_a_real_limit_is_seen_before_a_solver_crashes():
    code = """
import resource, smpc
case = smpc.examples.mass_spring_damper(horizon=600, feedback="lqr")
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 280_000_000, resource.RLIM_INFINITY))
try:
    smpc.OpenLoopController(case.problem, method="spectral").solve(case.x0)
except smpc.InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (done.returncode, "GB of memory" in done.stdout) == (0, True), done.stderr
