"""Running CasADi as a good guest: silent, one thread at a time, and open to Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi

from smpc.arrays import Symbolic

# Neither CasADi's symbols nor IPOPT's linear solver may be used from two threads at once.
LOCK = threading.RLock()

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
_interrupts: list[tuple[Any, ...]] = []


@contextmanager
def guarded() -> Iterator[None]:
    """Hold the lock, and hold back Ctrl-C until CasADi, which would swallow it, has returned."""
    with LOCK:
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return
        signal.signal(signal.SIGINT, lambda *arguments: _interrupts.append(arguments))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            if _interrupts:
                arguments = _interrupts.pop()
                _interrupts.clear()
                handler(*arguments)


class _StopOnInterrupt(casadi.Callback):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.construct("stop_on_interrupt", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[int]:
        return [len(_interrupts)]


class Ipopt:
    """IPOPT on one NLP. Build and call it inside `guarded`."""

    def __init__(
        self, nlp: dict[str, Symbolic], keep_alive: object = None, **options: object
    ) -> None:
        # CasADi does not keep a Python callback alive.
        self._stop, self._kept_alive = _StopOnInterrupt(), keep_alive
        options = {**_OPTIONS, "iteration_callback": self._stop, **options}
        self._solver = casadi.nlpsol("ipopt", "ipopt", nlp, options)

    def __call__(self, **arguments: object) -> dict[str, Any] | None:
        """Return the result as flat arrays, or None if IPOPT did not converge."""
        result = self._solver(**arguments)
        if not self._solver.stats()["success"]:
            return None
        return {name: value.full().ravel() for name, value in result.items()}
