"""The `slq` command with a stopwatch on some of its parts. Prints them, and the memory, as JSON."""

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
from slq_fenicsx.solvers.coupled.bases import Bases
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.modal import adaptive
from slq_fenicsx.solvers.modal import route as modal
from slq_fenicsx.solvers.responses.impulses import ImpulseResponses
from slq_fenicsx.solvers.responses.route import ResponseFeedback

seconds: dict[str, float] = defaultdict(float)
running: list[str] = []


def watch(owner: object, name: str, part: str) -> None:
    """Time within another watched call counts for the inner one."""
    function: Callable[..., Any] = getattr(owner, name)

    def watched(*arguments: Any, **options: Any) -> Any:
        running.append(part)
        started = time.perf_counter()
        try:
            return function(*arguments, **options)
        finally:
            running.pop()
            spent = time.perf_counter() - started
            seconds[part] += spent
            if running:
                seconds[running[-1]] -= spent

    setattr(owner, name, watched)


watch(LinearSolver, "__init__", "factor")
watch(LinearSolver, "__call__", "solves")
watch(KrylovSpace, "expand", "basis")
watch(Bases, "reduction", "basis")
watch(growth._Growth, "_extend", "basis")
watch(ImpulseResponses, "__init__", "basis")
watch(growth, "judge", "estimate")
watch(CoupledRiccati, "__init__", "dense")
watch(ResponseFeedback, "solve", "dense")
watch(modal, "dense_modes", "dense")
watch(KrylovSpace, "ritz_pairs", "estimate")
watch(adaptive, "_estimate", "estimate")
watch(output, "_write_samples", "paths")
watch(Solution, "path", "fields")
watch(output, "write_paraview", "fields")

status = main()
peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"parts": seconds, "bytes": peak}))
sys.exit(status)
