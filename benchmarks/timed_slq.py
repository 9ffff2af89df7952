"""Run the `slq` command with timers on its main parts, and print their seconds as JSON.

The output also has the peak resident memory in bytes, summed over the ranks.
"""

import json
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.cli.main import MPI, main
from slq_fenicsx.linalg.krylov import KrylovSpace
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.output import solve as output
from slq_fenicsx.solvers.coupled import growth
from slq_fenicsx.solvers.coupled.bases import GrowingBases
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.modal import adaptive
from slq_fenicsx.solvers.modal import route as modal_route
from slq_fenicsx.solvers.responses.impulses import ImpulseResponses
from slq_fenicsx.solvers.responses.route import ResponseFeedback

seconds_by_part: dict[str, float] = defaultdict(float)
#: The parts of the timed calls that are in progress, the innermost last.
active_parts: list[str] = []


def add_timer(owner: object, name: str, part: str) -> None:
    """Wrap a function of a module or class, so that its time counts for a part.

    The time of a timed call within another counts for the inner one only.
    """
    function: Callable[..., Any] = getattr(owner, name)

    def timed(*arguments: Any, **options: Any) -> Any:
        active_parts.append(part)
        started = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            active_parts.pop()
            elapsed = time.perf_counter() - started
            seconds_by_part[part] += elapsed
            if active_parts:
                seconds_by_part[active_parts[-1]] -= elapsed

    setattr(owner, name, timed)


# Sparse linear systems: the factorisation or preconditioner, and the solves.
add_timer(LinearSolver, "__init__", "factor")
add_timer(LinearSolver, "__call__", "solves")

# Building a reduced model.
add_timer(KrylovSpace, "expand", "basis")
add_timer(GrowingBases, "reduction", "basis")
add_timer(growth._Growth, "_extend", "basis")
add_timer(ImpulseResponses, "__init__", "basis")

# Estimating its error.
add_timer(growth, "estimate_reduction_error", "estimate")
add_timer(KrylovSpace, "ritz_pairs", "estimate")
add_timer(adaptive, "estimate_error", "estimate")

# Dense linear algebra: Riccati recursions, optimisation and eigenproblems.
add_timer(CoupledRiccati, "__init__", "dense")
add_timer(ResponseFeedback, "solve", "dense")
add_timer(modal_route, "dense_modes", "dense")

# Output: the tables of the Monte Carlo paths, and the fields of one path.
add_timer(output, "_write_samples", "paths")
add_timer(Solution, "path", "fields")
add_timer(output, "write_paraview", "fields")

status = main()
# Linux reports kibibytes.
local_peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
peak_bytes = MPI.COMM_WORLD.allreduce(local_peak_bytes)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"parts": seconds_by_part, "bytes": peak_bytes}))
sys.exit(status)
