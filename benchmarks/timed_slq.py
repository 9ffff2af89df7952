"""The `slq` command with a stopwatch on some of its parts. Prints them, and the memory, as JSON."""

import json
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from slq_fenicsx.cli.main import MPI, main
from slq_fenicsx.linalg.basis import OrthonormalBasis
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.output import run
from slq_fenicsx.results.solution import Solution
from slq_fenicsx.solvers.modal import adaptive
from slq_fenicsx.solvers.modal.krylov import KrylovSpace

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
watch(OrthonormalBasis, "extend", "orthogonalise")
watch(KrylovSpace, "ritz_pairs", "estimate")
watch(adaptive, "_estimate", "estimate")
watch(run, "_write_samples", "paths")
watch(Solution, "path", "fields")
watch(run, "write_paraview", "fields")

status = main()
peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"parts": seconds, "bytes": peak}))
sys.exit(status)
