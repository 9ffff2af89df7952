"""`slq export`: write the matrices of the plant to a .mat file."""

import os
from argparse import Namespace
from pathlib import Path

from slq_fenicsx.case.building import build_mesh, build_problem, read_case
from slq_fenicsx.case.schema import TimeTable
from slq_fenicsx.cli.console import Console
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.output.export import write_plant
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.settings import Settings


def run(options: Namespace, console: Console) -> None:
    """Discretise the case, and write its matrices and data."""
    comm = console.comm
    case = read_case(comm, options.case, options.set, timed=False)
    file = options.output or Path(f"{options.case.stem}.mat")
    call_on_root(comm, lambda: _check_output_file(file, options.overwrite))
    settings = Settings(comm, **case.solver.model_dump())

    # No path is computed, so the estimate of memory must not count one.
    case.output.fields = False
    case.output.uncontrolled = False
    has_horizon = case.time is not None
    if not has_horizon:
        # The data need some time grid, so they become those of a single step.
        case.time = TimeTable(final=1.0, steps=1)

    mesh, tags = build_mesh(comm, case)
    problem = check_problem(build_problem(case, mesh, tags))
    problem.reject_filters_goals_and_base(
        "the exported plant", "leave them out, and connect them in your own tool"
    )
    problem.reject_covariance("the exported plant")
    discrete = Discretisation(
        problem, settings.petsc, settings.projection, settings.tolerance, fields=False
    )
    write_plant(file, discrete, has_horizon)
    console.print(f"Wrote {file}, with {discrete.space.size:,} unknowns.")


def _check_output_file(file: Path, overwrite: bool) -> None:
    if file.suffix.lower() != ".mat" or file.is_dir():
        raise InputError(f"--output: must be a file that ends in .mat, not {file}")
    if os.path.lexists(file) and not overwrite:
        raise InputError(f"--output: {file} exists; --overwrite replaces it")
