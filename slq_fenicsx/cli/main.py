"""The entry point of the `slq` command."""

import io
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module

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
    return run_with_exit_status(comm, lambda: _run_command(comm, options))


def _parse_arguments(comm: Comm, arguments: Sequence[str] | None) -> Namespace:
    """Parse the arguments in every process, but let only the first one print."""
    parser = build_parser()
    if comm.rank > 0 or launcher_rank() > 0:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return parser.parse_args(arguments)
    return parser.parse_args(arguments)


def _run_command(comm: Comm, options: Namespace) -> None:
    # Only the commands with an output folder have --quiet.
    console = Console(comm, quiet=getattr(options, "quiet", False))
    with console.capture_warnings():
        # Importing only the chosen command shortens the start-up.
        command = import_module(f"slq_fenicsx.cli.{options.command}")
        command.run(options, console)
