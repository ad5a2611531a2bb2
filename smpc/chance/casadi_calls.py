"""Calls into CasADi and IPOPT that are silent, one thread at a time, and open to signals."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Symbolic
from smpc.chance.deadline import time_is_up

# Neither CasADi's symbols nor IPOPT's linear solver may be used from two threads at once.
LOCK = threading.RLock()

_SIGNALS = signal.valid_signals()
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "error_on_fail": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    # By default IPOPT reads ./ipopt.opt, and oversteps limits by 1e-8.
    "ipopt.option_file_name": "",
    "ipopt.bound_relax_factor": 0.0,
    "ipopt.tol": 1e-9,
    "ipopt.constr_viol_tol": 1e-9,
    "ipopt.acceptable_constr_viol_tol": 1e-7,
    "ipopt.max_iter": 500,
}
# What signal handlers have raised during the present call into CasADi.
_interrupts: list[BaseException] = []


@contextmanager
def guarded() -> Iterator[None]:
    """Hold the lock, and pass on any exception from a signal handler, such as Ctrl-C.

    CasADi would swallow the exception and report a failed solve. So handlers run as usual, but an
    exception is kept, stops IPOPT at its next iteration, and is raised when CasADi has returned.
    """
    with LOCK:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        keepers = {
            number: _keeping(handler) for number, handler in handlers.items() if callable(handler)
        }
        try:
            for number, keeper in keepers.items():
                signal.signal(number, keeper)
            yield
        finally:
            for number, keeper in keepers.items():
                # A handler may have installed another one meanwhile.
                if signal.getsignal(number) is keeper:
                    signal.signal(number, handlers[number])
            if _interrupts:
                first = _interrupts[0]
                _interrupts.clear()
                raise first


def _keeping(handler: Callable[..., object]) -> Callable[..., None]:
    def keep_exception(*arguments: object) -> None:
        try:
            handler(*arguments)
        except BaseException as exception:
            _interrupts.append(exception)

    return keep_exception


class _StopOnInterrupt(casadi.Callback):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.construct("stop_on_interrupt", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [1 if _interrupts or time_is_up() else 0]


class Range(NamedTuple):
    """The lowest and highest values of a vector."""

    low: Array
    high: Array


def joined(first: Range, second: Range) -> Range:
    """Return the range of two vectors, stacked."""
    return Range(np.r_[first.low, second.low], np.r_[first.high, second.high])


class NlpSolver:
    """IPOPT on one NLP. Build and call it inside `guarded`."""

    def __init__(
        self, nlp: dict[str, Symbolic], keep_alive: object = None, **options: object
    ) -> None:
        # CasADi does not keep a Python callback alive.
        self._stop, self._kept_alive = _StopOnInterrupt(), keep_alive
        options = {**_OPTIONS, "iteration_callback": self._stop, **options}
        self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, options)

    def __call__(
        self,
        guess: Array,
        p: Array,
        x: Range,
        g: Range,
        duals: Sequence[Array | float] = (0.0, 0.0),
    ) -> dict[str, Array] | None:
        """Return the result as flat arrays, or None if IPOPT did not converge.

        `duals` are the multipliers of x and of g, for options that start from them.
        """
        ranges = {"lbx": x.low, "ubx": x.high, "lbg": g.low, "ubg": g.high}
        result = self._solver(x0=guess, p=p, lam_x0=duals[0], lam_g0=duals[1], **ranges)
        if not self._solver.stats()["success"]:
            return None
        return {name: value.full().ravel() for name, value in result.items()}

    @property
    def has_found_infeasible(self) -> bool:
        """Whether the last call failed at a point from which no constraint could be met better."""
        return bool(self._solver.stats()["return_status"] == "Infeasible_Problem_Detected")

    @property
    def derivatives(self) -> dict[str, casadi.Function]:
        """The options that spare another solver of the same NLP from making its own."""
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        return {option: self._solver.get_function(name) for option, name in names.items()}

    def hessian_of_constraints(self, x: Array, p: Array, duals: Array) -> scipy.sparse.csr_array:
        """Return the Hessian of the constraints' sum, weighted by their multipliers."""
        upper = self.derivatives["hess_lag"](x, p, 0.0, duals)
        return scipy.sparse.csr_array(casadi.triu2symm(upper).sparse())
