"""smpc inside someone else's program."""

import io
import os
import signal
import subprocess
import sys
import threading

import control
import joblib
import numpy as np
import pytest
import threadpoolctl

import smpc
from smpc.chance import casadi_calls
from smpc.resources import one_thread
from tests.support import blas_threads, integrator, solve

needs_signals = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


def test_a_tube_works_from_arrays_that_joblib_has_mapped(springs_lqr, tmp_path):
    tube = smpc.TubeController(springs_lqr.problem, method="boole")
    joblib.dump(tube, tmp_path / "tube")
    mapped = joblib.load(tmp_path / "tube", mmap_mode="r")
    for x in (springs_lqr.x0, [-0.1, -0.3, 0.2, 0.1]):
        assert mapped.step(x) == pytest.approx(tube.step(x))
    assert mapped.plan.solver == "fast"


@pytest.fixture
def signal_inside_ipopt(monkeypatch):
    """Install a handler for SIGUSR1, which then arrives at IPOPT's iteration of that number."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    previous, evaluate = signal.getsignal(signal.SIGUSR1), casadi_calls._StopOnInterrupt.eval

    def install(handler, at_iteration):
        iterations = []

        def interrupt(self, arguments):
            iterations.append(None)
            if len(iterations) == at_iteration:
                signal.raise_signal(signal.SIGUSR1)
            return evaluate(self, arguments)

        monkeypatch.setattr(casadi_calls._StopOnInterrupt, "eval", interrupt)
        signal.signal(signal.SIGUSR1, handler)

    yield install
    signal.signal(signal.SIGUSR1, previous)


@needs_signals
@pytest.mark.parametrize("exception", [SystemExit, TimeoutError])
# The later iteration is in the tree's own solve, after Boole's plan has been found.
@pytest.mark.parametrize("iteration", [3, 35])
def test_a_handlers_exception_gets_through(exception, iteration, signal_inside_ipopt, springs_lqr):
    def handler(number, frame):
        raise exception

    signal_inside_ipopt(handler, iteration)
    controller = smpc.RecedingHorizonController(springs_lqr.problem, method="tree", solver="ipopt")
    with pytest.raises(exception):
        controller.step(springs_lqr.x0)
    assert (controller.plan, signal.getsignal(signal.SIGUSR1)) == (None, handler)


@needs_signals
def test_a_handler_that_returns_lets_the_solve_finish(signal_inside_ipopt, springs_lqr):
    expected, calls = solve(springs_lqr.problem, springs_lqr.x0, "tree", "ipopt"), []
    signal_inside_ipopt(lambda *arguments: calls.append(None), 35)
    plan = solve(springs_lqr.problem, springs_lqr.x0, "tree", "ipopt")
    assert (len(calls), plan.cost) == (1, expected.cost)


def test_blas_is_restored_when_the_first_thread_leaves_before_the_second():
    first_is_in, second_is_in, first_has_left = (threading.Event() for _ in range(3))

    def second():
        first_is_in.wait(30)
        with one_thread():
            second_is_in.set()
            first_has_left.wait(30)

    # A limit set by a thread that has ended belongs to no thread, like a new program's.
    def set_limit(count):
        setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(count, "blas"))
        setter.start()
        setter.join()

    before = max(blas_threads(), default=1)
    set_limit(3)
    try:
        if blas_threads() != {3}:
            pytest.skip("this BLAS has no shared pool of threads")
        thread = threading.Thread(target=second)
        thread.start()
        with one_thread():
            first_is_in.set()
            second_is_in.wait(30)
            assert blas_threads() == {1}
        first_has_left.set()
        thread.join()
        assert blas_threads() == {3}
    finally:
        set_limit(before)


@pytest.mark.slow
def test_the_start_method_stays_open_and_every_backend_works():
    code = """
import multiprocessing, joblib, smpc
case = smpc.examples.dc_dc_converter(horizon=4)
controller = smpc.RecedingHorizonController(case.problem, method="boole")
def cost(**options):
    return smpc.simulate(controller, case.x0, runs=20, seed=0, **options).cost
expected = cost()
assert multiprocessing.get_start_method(allow_none=True) is None
for backend in ("threading", "multiprocessing"):
    with joblib.parallel_config(backend=backend):
        assert cost(workers=2) == expected
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_the_slow_libraries_are_loaded_only_when_they_are_used():
    code = """
import sys, smpc
problem = smpc.Problem(smpc.Model(1, 1, w_cov=1), horizon=3, Q=1, R=1, y_max=0, confidence=0.9)
smpc.simulate(smpc.RecedingHorizonController(problem, method="tree"), -3, runs=1)
slow = {"control", "matplotlib", "pandas", "scipy.optimize", "scipy.signal", "scipy.stats"}
assert not slow & sys.modules.keys(), slow & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def closed_file():
    file = io.StringIO()
    file.close()
    return file


@pytest.mark.parametrize("stream", [None, object(), closed_file()])
def test_standard_error_may_be_anything(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert smpc.simulate(smpc.OpenLoopController(integrator(), method="boole"), 0, runs=3).runs == 3


def test_names_stay_plain_text_in_every_plot():
    name = "_price_$_per_kWh_$"
    model = smpc.Model(1, 1, w_cov=1e-2, states=[name], inputs=["$a^$"])
    problem = smpc.Problem(model, horizon=3, Q=1, R=1, y_max=0, confidence=0.9)
    runs = smpc.simulate(smpc.OpenLoopController(problem, method="boole"), -1, runs=9, seed=0)
    axes = runs.plot(smpc.plot_plan(runs.plan, label=name), label="limit")
    risk = smpc.plot_risk(runs.plan)
    for ax in (axes[0], risk):
        ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in axes[0].get_legend().texts] == [name, "limit", "limit"]
    assert risk.get_legend().texts[0].get_text() == f"y_max of {name}"


def test_the_block_raises_for_nan():
    block = smpc.RecedingHorizonController(integrator(y_max=1), method="boole").to_iosystem()
    with pytest.raises(smpc.InputError, match="x contains NaN"):
        block.output(0, np.zeros(block.nstates), [np.nan])
    plant = control.ss(1, 1, 1, 0, True, inputs="u[0]", outputs="x[0]")
    loop = control.interconnect([plant, block], inplist=[], outlist=["x[0]"])
    with pytest.raises(smpc.InputError, match="x contains NaN"):
        control.input_output_response(loop, np.arange(3), 0, np.pad([np.nan], (0, block.nstates)))


def test_the_block_raises_for_a_filter_that_was_never_reset():
    problem = integrator(y_max=1, sensor=smpc.Sensor(v_cov=1e-3), x0_cov=0.01)
    block = smpc.RecedingHorizonController(problem, method="boole").to_iosystem()
    with pytest.raises(smpc.InputError, match=r"reset\(x0\)"):
        block.output(0, np.zeros(block.nstates), [0.0])


def test_a_signal_handler_that_was_set_in_c_outlasts_ipopt():
    code = (
        "import faulthandler, signal, smpc\n"
        "faulthandler.register(signal.SIGINT)\n"
        "model = smpc.Model(1, 1, w_cov=1)\n"
        "problem = smpc.Problem(model, horizon=2, R=1, y_max=0, confidence=0.9)\n"
        "smpc.OpenLoopController(problem, method='boole', solver='ipopt').solve(0)\n"
        "signal.raise_signal(signal.SIGINT)\n"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
