"""The solvers, and the order in which a program's are tried."""

from smpc.chance.program import Program
from smpc.chance.solvers.base import Solver
from smpc.chance.solvers.dense import DenseSystem, Qp
from smpc.chance.solvers.ipopt import Ipopt
from smpc.chance.solvers.newton import Newton
from smpc.chance.solvers.sqp import Sqp

#: The values of the argument `solver`.
SOLVERS = ("fast", "ipopt")


def solvers_for(program: Program, choice: str) -> tuple[Solver, ...]:
    """Set up the solvers of a program, the quickest first. IPOPT takes whatever the rest do not."""
    if choice == "ipopt" or program.build_nlp is not None:
        return (Ipopt(program),)
    if not program.noise.size:
        return Qp(program), Ipopt(program)
    rows = DenseSystem(program)
    return Qp(program), Newton(rows), Sqp(rows), Ipopt(program)
