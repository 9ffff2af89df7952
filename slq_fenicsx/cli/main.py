"""The entry point of the `slq` command."""

import gc
import io
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from types import ModuleType

from mpi4py import MPI

from slq_fenicsx.cli.arguments import build_parser
from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.failures import EXIT_BAD_INPUT, report_foreign_launch, run_with_exit_status
from slq_fenicsx.runtime.launcher import launcher_rank
from slq_fenicsx.runtime.parallel import Comm


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `slq` with these arguments, or else those of the process, and return its exit status."""
    comm = MPI.COMM_WORLD
    try:
        options = _parse_arguments(comm, arguments)
    except SystemExit as stop:
        # No rank may exit before rank 0 has printed the help or the error.
        comm.barrier()
        return int(stop.code or 0)
    if report_foreign_launch(comm):
        return EXIT_BAD_INPUT
    owns_process = arguments is None
    return run_with_exit_status(comm, lambda: _run_command(comm, options, owns_process))


def _parse_arguments(comm: Comm, arguments: Sequence[str] | None) -> Namespace:
    """Parse the arguments in every process, but let only the first one print."""
    parser = build_parser()
    if comm.rank > 0 or launcher_rank() > 0:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return parser.parse_args(arguments)
    return parser.parse_args(arguments)


def _run_command(comm: Comm, options: Namespace, owns_process: bool) -> None:
    # Only the commands with an output folder have --quiet.
    console = Console(comm, quiet=getattr(options, "quiet", False))
    with console.capture_warnings():
        command = _import_command(options.command, owns_process)
        command.run(options, console)


def _import_command(name: str, owns_process: bool) -> ModuleType:
    """Import one command alone, which shortens the start-up."""
    module = f"slq_fenicsx.cli.{name}"
    if not owns_process:
        return import_module(module)
    # What is imported lives as long as the process. The garbage collector would search it for
    # cycles again and again, and once more at exit, which is a twentieth of a short run.
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()
