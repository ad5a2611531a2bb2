import copy
import os
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import control
import matplotlib
import numpy as np
import pytest
import threadpoolctl

import smpc
from smpc.chance import casadi_calls
from smpc.chance.solvers.sqp import Sqp
from tests.support import CONTROLLERS, METHODS, blas_threads, integrator, quick, solve


def run(controller, x, steps, **conditions):
    """The inputs of a plain loop without noise, and the state it ends in."""
    model, inputs = controller.problem.model, []
    for _ in range(steps):
        inputs.append(controller.step(x, **conditions))
        x = model.A @ x + model.B @ inputs[-1] + 0.005 * model.Bw[:, 0]
    return np.array(inputs), x


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_failed_step_leaves_the_controller_as_it_was(kind, springs_lqr):
    clean, tried = (kind(springs_lqr.problem, method="tree") for _ in range(2))
    _, x = run(clean, springs_lqr.x0, 2)
    run(tried, springs_lqr.x0, 2)
    plan = tried.plan
    for bad, conditions in (
        (np.full(4, np.nan), {}),
        (x[:3], {}),
        (x, {"u_prev": 9, "x_ref": "a"}),
    ):
        with pytest.raises(smpc.InputError):
            tried.step(bad, **conditions)
    assert tried.plan is plan
    assert np.array_equal(run(tried, x, 3)[0], run(clean, x, 3)[0])


def test_an_infeasible_step_leaves_it_too():
    problem = integrator(y_max=1, du_min=-0.1, du_max=0.1)
    controller = smpc.RecedingHorizonController(problem, method="boole", on_infeasible="raise")
    controller.step(0, x_ref=9)
    twin = copy.deepcopy(controller)
    with pytest.raises(smpc.InfeasibleError):
        controller.step(50)
    assert np.array_equal(controller.step(0.1, x_ref=9), twin.step(0.1, x_ref=9))


CASES = [
    *((kind, "tree", solver) for kind in CONTROLLERS for solver in ("fast", "ipopt")),
    *((smpc.RecedingHorizonController, method, "fast") for method in METHODS),
    pytest.param(smpc.RecedingHorizonController, "exact", "ipopt", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("kind", "method", "solver"), CASES)
def test_copies_go_on_alone_with_the_same_inputs(kind, method, solver, springs_lqr):
    controller = kind(springs_lqr.problem, method=quick(method), solver=solver)
    _, x = run(controller, springs_lqr.x0, 2)
    copies = copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))
    expected = run(controller, x, 2)[0]
    for clone in copies:
        assert not clone.plan.u.flags.writeable
        assert np.array_equal(run(clone, x, 2)[0], expected)


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_two_threads_match_serial_runs(solver):
    def task(example):
        controller = smpc.RecedingHorizonController(example.problem, method="boole", solver=solver)
        return run(controller, example.x0, 5)[0]

    examples = [smpc.examples.mass_spring_damper(horizon=30), smpc.examples.afti_f16()]
    with ThreadPoolExecutor(2) as pool:
        threaded = list(pool.map(task, examples))
    assert all(map(np.array_equal, threaded, map(task, examples)))


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_inside_ipopt_raises_and_applies_nothing(springs, monkeypatch, capfd):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    controller = smpc.RecedingHorizonController(springs.problem, method="boole", solver="ipopt")
    iterations, evaluate = [], casadi_calls._StopOnInterrupt.eval

    def interrupt(self, arguments):
        iterations.append(None)
        if len(iterations) == 3:
            signal.raise_signal(signal.SIGINT)
        return evaluate(self, arguments)

    monkeypatch.setattr(casadi_calls._StopOnInterrupt, "eval", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        controller.step(springs.x0)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (len(iterations), controller.plan) == (3, None)
    assert controller.step(springs.x0) == pytest.approx(
        solve(springs.problem, springs.x0).u[0], rel=1e-3
    )
    assert capfd.readouterr() == ("", "")


def test_an_ipopt_opt_file_changes_nothing(springs, tmp_path, monkeypatch, capfd):
    expected = solve(springs.problem, springs.x0, "boole", "ipopt").u
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert np.array_equal(solve(springs.problem, springs.x0, "boole", "ipopt").u, expected)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["fast", "ipopt"])
def test_nothing_is_printed_and_no_global_state_is_touched(solver, capfd):
    def global_state():
        legacy = np.random.get_state()  # noqa: NPY002
        pools = {
            p["filepath"]: p["num_threads"]
            for p in threadpoolctl.threadpool_info()
            if "scipy" in p["filepath"]
        }
        return legacy[1].tolist(), legacy[2], dict(matplotlib.rcParams), np.geterr(), pools

    case, before = smpc.examples.spacecraft_rendezvous(), global_state()
    methods = [quick(method) for method in METHODS]
    comparison = smpc.compare(case.problem, case.x0, methods=methods, solver=solver, runs=50)
    comparison.plot()
    assert {row.status for row in comparison} == {"ok", "infeasible"}
    assert global_state() == before
    assert capfd.readouterr() == ("", "")


def test_blas_has_one_thread_during_a_solve_and_its_own_limit_afterwards(monkeypatch):
    case, during, sqp_solve = smpc.examples.mass_spring_damper(horizon=40), [], Sqp.solve

    def spy(*arguments):
        during.append(blas_threads())
        return sqp_solve(*arguments)

    monkeypatch.setattr(Sqp, "solve", spy)
    # The test command pins one thread, from which nothing would need restoring.
    with threadpoolctl.threadpool_limits(3, "blas"):
        if blas_threads() != {3}:
            pytest.skip("this BLAS has no pool of threads")
        smpc.simulate(smpc.OpenLoopController(case.problem, method="spectral"), case.x0, runs=5)
        assert (during, blas_threads()) == ([{1}], {3})


def test_summaries_are_short_and_useful(springs):
    controller = smpc.OpenLoopController(springs.problem, method="spectral")
    plan = controller.solve(springs.x0)
    expected = {
        springs.problem: "horizon 20, confidence 0.8, limits y_max",
        controller: "OpenLoopController by spectral",
        plan: "cost 741.86",
        smpc.simulate(controller, springs.x0, runs=100): "measured",
    }
    for thing, words in expected.items():
        assert words in str(thing)
        assert len(str(thing)) < 250


class TestPythonControlBlock:
    @staticmethod
    def loop(controller, sensor=None, **arguments):
        model = controller.problem.model
        block = controller.to_iosystem(name="controller", **arguments)
        plant = control.ss(
            model.A,
            np.hstack([model.B, model.Bw]),
            np.eye(4) if sensor is None else model.C,
            0,
            model.dt,
            inputs=["u", "w"],
            outputs=list(model.outputs if sensor else model.states),
            name="plant",
        )
        extra = block.input_labels[plant.noutputs :]
        return control.interconnect([plant, block], inplist=["w", *extra], outlist=["u"])

    @pytest.mark.parametrize("kind", CONTROLLERS)
    @pytest.mark.parametrize("sensor", [None, smpc.Sensor(v_cov=1e-5)])
    def test_the_loop_matches_a_plain_one(self, kind, sensor, springs_lqr):
        problem = springs_lqr.problem.replace(sensor=sensor, du_max=4, rate_weight=0.1)
        controller = kind(problem, method="boole" if sensor else "tree")
        controller.reset(springs_lqr.x0)
        loop, model = self.loop(controller, sensor, x_ref=0.01, u_prev=0.2), problem.model
        w = np.random.default_rng(0).normal(0, 0.01, 8)
        start = np.pad(springs_lqr.x0, (0, loop.nstates - 4))
        responses = [
            control.input_output_response(loop, 0.5 * np.arange(8), w, start) for _ in range(2)
        ]
        assert controller.plan is None
        x = springs_lqr.x0
        for t in range(8):
            u = controller.step(model.C @ x if sensor else x, x_ref=0.01, u_prev=None if t else 0.2)
            for response in responses:
                np.testing.assert_allclose(response.states[:4, t], x, atol=1e-9)
                np.testing.assert_allclose(np.ravel(response.outputs)[t], u, atol=1e-8)
            x = model.A @ x + model.B @ u + model.Bw[:, 0] * w[t]

    @pytest.mark.parametrize(
        ("kind", "memory"),
        [
            # The windows, the limits paid for, and the watch on the states and the limits.
            (smpc.RecedingHorizonController, 17 + 8 * 2 + 4 + 9 + 4 + 1),
            (smpc.OpenLoopController, 9 * 4 + 8),
            (smpc.TubeController, 4 + 1 + 1 + 2 * 2 + 1 + 2),
            (smpc.MissionController, 9 * 8 + 3 * 16 + 1),
        ],
    )
    def test_the_state_is_the_time_the_last_input_and_the_memory(self, kind, memory, springs_lqr):
        assert kind(springs_lqr.problem, method="tree").to_iosystem().nstates == 2 + memory

    @pytest.mark.parametrize("kind", CONTROLLERS)
    @pytest.mark.parametrize("sensor", [None, smpc.Sensor(v_cov=1e-5)])
    def test_another_block_goes_on_from_the_state_alone(self, kind, sensor, springs_lqr):
        problem = springs_lqr.problem.replace(sensor=sensor, du_max=4, rate_weight=0.1)
        controller = kind(problem, method="boole" if sensor else "tree")
        controller.reset(springs_lqr.x0)
        whole, rest = (self.loop(controller, sensor, signals=["u_ref"]) for _ in range(2))
        times, inputs = 0.5 * np.arange(8), np.array([0.01 * np.sin(np.arange(8)), np.full(8, 0.3)])
        start = np.pad(springs_lqr.x0, (0, whole.nstates - 4))
        expected = control.input_output_response(whole, times, inputs, start)
        resumed = control.input_output_response(
            rest, times[3:], inputs[:, 3:], expected.states[:, 3]
        )
        # The second block has no warm start, so its solver stops elsewhere within its tolerance.
        np.testing.assert_allclose(resumed.states[:4], expected.states[:4, 3:], atol=1e-4)

    def test_a_reference_can_be_an_input(self, springs_lqr):
        controller = smpc.RecedingHorizonController(springs_lqr.problem, method="boole")
        loop = self.loop(controller, signals=["x_ref"])
        inputs = np.outer([0, -1, -1, 0, 0], np.ones(25))
        start = np.pad(springs_lqr.x0, (0, loop.nstates - 4))
        response = control.input_output_response(loop, 0.5 * np.arange(25), inputs, start)
        np.testing.assert_allclose(response.states[:2, -1], -1, atol=0.01)

    def test_probes_do_not_raise_but_real_steps_do(self):
        problem = integrator(y_min=5, u_max=0.1)
        block = smpc.MissionController(problem, method="boole").to_iosystem()
        plant = control.ss(1, 1, 1, 0, True, inputs="u[0]", outputs="x[0]")
        loop = control.interconnect([plant, block], inplist=[], outlist=["x[0]"])
        response = control.input_output_response(
            loop, np.arange(11), 0, np.pad([6.0], (0, block.nstates))
        )
        assert 5 < np.min(response.outputs) < 5.1
        with pytest.raises(smpc.InfeasibleError):
            control.input_output_response(loop, np.arange(5), 0, np.zeros(loop.nstates))

    def test_plans_and_simulations_convert(self, springs):
        controller = smpc.OpenLoopController(springs.problem, method="boole")
        runs = smpc.simulate(controller, springs.x0, runs=3, seed=0)
        planned, simulated = runs.plan.to_response(), runs.to_response()
        assert (planned.time[-1], planned.output_labels, simulated.ntraces) == (10, ["x1", "x2"], 3)
        assert np.array_equal(planned.outputs, runs.plan.y.T)
        assert np.array_equal(simulated.states[:, 1], runs.x[1].T)
        assert simulated.plot().axes.shape == (3, 3)
