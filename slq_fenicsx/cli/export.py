"""`slq export`"""

import os
from argparse import Namespace
from pathlib import Path

from slq_fenicsx.case.building import build_mesh, build_problem, read_case
from slq_fenicsx.case.schema import TimeTable
from slq_fenicsx.cli.console import Console
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import checked
from slq_fenicsx.output.export import write_plant
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.settings import Settings


def run(options: Namespace, console: Console) -> None:
    comm = console.comm
    case = read_case(comm, options.case, options.set, timed=False)
    file = options.output or Path(f"{options.case.stem}.mat")
    on_root(comm, lambda: _check_free(file, options.overwrite))
    settings = Settings(comm, **case.solver.model_dump())
    case.output.fields = case.output.uncontrolled = False
    # Without steps of the case's own, the data are those of one step.
    timed = case.time is not None
    case.time = case.time or TimeTable(final=1.0, steps=1)
    problem = checked(build_problem(case, *build_mesh(comm, case)))
    problem.require_plain_devices(
        "the exported plant", "leave them out, and connect them in your own tool"
    )
    discrete = Discretisation(
        problem, settings.petsc, settings.projection, settings.tolerance, fields=False
    )
    write_plant(file, discrete, timed)
    console.say(f"Wrote {file}, with {discrete.space.size:,} unknowns.")


def _check_free(file: Path, overwrite: bool) -> None:
    if file.suffix.lower() != ".mat" or file.is_dir():
        raise InputError(f"--output: must be a file that ends in .mat, not {file}")
    if os.path.lexists(file) and not overwrite:
        raise InputError(f"--output: {file} exists; --overwrite replaces it")
