"""Calls into CasADi and IPOPT that are silent, one thread at a time, and open to signals."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from smpc.arrays import Array, Symbolic
from smpc.resources import time_is_up

# Neither CasADi's symbols nor IPOPT's linear solver may be used from two threads at once.
LOCK = threading.RLock()

_SIGNALS = signal.valid_signals()
_LIBC = ctypes.CDLL(None) if os.name == "posix" else None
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
    # IPOPT still refines a step whose residual is large, and takes more memory when it needs it.
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_mem_percent": 50,
}
# What signal handlers have raised during the present call into CasADi.
_interrupts: list[BaseException] = []
_handlers_replaced: list[bool] = []


@contextmanager
def guarded() -> Iterator[None]:
    """Hold the lock, and pass on any exception from a signal handler, such as Ctrl-C.

    CasADi would swallow the exception and report a failed solve. So handlers run as usual, but an
    exception is kept, stops IPOPT at its next iteration, and is raised when CasADi has returned.
    """
    with LOCK:
        if _handlers_replaced or threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in _SIGNALS}
        keepers = {
            number: _keeping(handler) for number, handler in handlers.items() if callable(handler)
        }
        try:
            _handlers_replaced.append(True)
            for number, keeper in keepers.items():
                _set_handler(number, keeper)
            yield
        finally:
            _handlers_replaced.clear()
            for number, keeper in keepers.items():
                # A handler may have installed another one meanwhile.
                if signal.getsignal(number) is keeper:
                    _set_handler(number, handlers[number])
            if _interrupts:
                first = _interrupts[0]
                _interrupts.clear()
                raise first


def _set_handler(number: int, handler: Any) -> None:
    """Exchange one Python handler for another, and keep one that C code has put before them."""
    if _LIBC is None:
        signal.signal(number, handler)
        return
    action = ctypes.create_string_buffer(512)
    _LIBC.sigaction(number, None, action)
    signal.signal(number, handler)
    _LIBC.sigaction(number, action, None)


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


class BufferedCall:
    """A function of dense vectors, without CasADi's slow conversions. Call it inside `guarded`."""

    def __init__(self, function: casadi.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for index, argument in enumerate(self._arguments):
            self._buffer.set_arg(index, argument.data)
        for index, result in enumerate(self._results):
            self._buffer.set_res(index, result.data)

    def __call__(self, *values: Array | float) -> list[Array]:
        for argument, value in zip(self._arguments, values, strict=True):
            argument[:] = value
        self._evaluate()
        return [result.copy() for result in self._results]

    def stats(self) -> dict[str, Any]:
        """Return a solver's account of its last call."""
        return dict(self._buffer.stats())


class NlpSolver:
    """IPOPT on one NLP. Build and call it inside `guarded`."""

    def __init__(
        self, nlp: dict[str, Symbolic], keep_alive: object = None, **options: object
    ) -> None:
        # CasADi does not keep a Python callback alive.
        self._stop = _StopOnInterrupt()
        self._kept_alive = keep_alive
        options = {**_OPTIONS, "iteration_callback": self._stop, **options}
        self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, options)
        self._call = BufferedCall(self._solver)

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
        results = self._call(guess, p, *x, *g, *duals)
        if not self._call.stats()["success"]:
            return None
        return dict(zip(self._solver.name_out(), results, strict=True))

    @property
    def iterations(self) -> int:
        """How many the last call took."""
        return int(self._call.stats()["iter_count"])

    @property
    def has_found_infeasible(self) -> bool:
        """Whether the last call failed at a point from which no constraint could be met better."""
        return bool(self._call.stats()["return_status"] == "Infeasible_Problem_Detected")

    @property
    def derivatives(self) -> dict[str, casadi.Function]:
        """The options that spare another solver of the same NLP from making its own."""
        names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        return {option: self._solver.get_function(name) for option, name in names.items()}

    def hessian_of_constraints(self, x: Array, p: Array, duals: Array) -> scipy.sparse.csr_array:
        """Return the Hessian of the constraints' sum, weighted by their multipliers."""
        upper = self.derivatives["hess_lag"](x, p, 0.0, duals)
        return scipy.sparse.csr_array(casadi.triu2symm(upper).sparse())


def as_constant(matrix: scipy.sparse.csr_array) -> Symbolic:
    """Return a sparse matrix in CasADi."""
    return casadi.DM(scipy.sparse.csc_matrix(matrix).sorted_indices())
