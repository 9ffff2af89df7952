"""The command line."""

import argparse
import io
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path

from mpi4py import MPI

from slq_fenicsx.cli.console import Console
from slq_fenicsx.cli.failures import BAD_INPUT, guarded, refuse_foreign_launch
from slq_fenicsx.runtime import defaults
from slq_fenicsx.runtime.launcher import launcher_rank
from slq_fenicsx.version import __version__


def main(arguments: Sequence[str] | None = None) -> int:
    comm = MPI.COMM_WORLD
    try:
        with ExitStack() as silence:
            if comm.rank > 0 or launcher_rank() > 0:
                silence.enter_context(redirect_stdout(io.StringIO()))
                silence.enter_context(redirect_stderr(io.StringIO()))
            options = _parser().parse_args(arguments)
    except SystemExit as stop:
        comm.barrier()
        return int(stop.code or 0)
    if refuse_foreign_launch(comm):
        return BAD_INPUT

    def work() -> None:
        console = Console(comm, getattr(options, "quiet", False))
        with console.open():
            # Each command is a module, and imports only what it needs.
            import_module(f"slq_fenicsx.cli.{options.command}").run(options, console)

    return guarded(comm, work)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="slq",
        description="Optimal control of the stochastic wave equation.",
        epilog="Exit status: 0 done, 1 a failed or unconverged solve, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"slq {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    solve = command("solve", "solve a case and write its results")
    _add_case(solve)
    _add_output(solve, "CASE-results")
    solve.add_argument(
        "--increments", type=Path, metavar="FILE", help="one path's ΔW, then any sensors' ΔZ"
    )
    solve.add_argument(
        "--controller", type=Path, metavar="FILE", help="judge this one, in place of the optimum"
    )

    modes = command("modes", "find the natural modes, and how devices and noise couple to them")
    _add_case(modes)
    modes.add_argument(
        "--count", type=int, default=defaults.MODE_COUNT, help="how many (default: %(default)s)"
    )
    _add_output(modes, "CASE-modes")

    place = command("place", "move actuators and sensors to where they do the most")
    _add_case(place)
    _add_output(place, "CASE-placed")

    design = command("design", "tune a small, robust controller that runs for ever")
    _add_case(design)
    _add_output(design, "CASE-design")
    design.add_argument(
        "--controller", type=Path, metavar="FILE", help="judge this one, instead of tuning"
    )

    check = command("check", "validate a case, and describe its mesh, method and memory")
    _add_case(check)
    check.add_argument("--json", action="store_true", help="print a JSON object")

    export = command("export", "write the plant's matrices for MATLAB, Octave, SciPy or pyMOR")
    _add_case(export)
    export.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: CASE.mat")
    export.add_argument("--overwrite", action="store_true", help="replace an existing file")

    example = command("example", "list the packaged examples, or write one out to edit")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: here"
    )

    plot = command("plot", "draw the figures of a finished run into its folder")
    plot.add_argument("folder", type=Path, metavar="DIR")

    study = command("convergence", "measure strong errors and observed orders")
    _add_case(study)
    study.add_argument("--in", dest="axis", required=True, choices=("time", "space", "iterations"))
    study.add_argument("--levels", type=int, help="default: 4 in 1D, 3 in 2D, 2 in 3D")
    study.add_argument("--paths", type=int, default=32, help="coupled paths (default: 32)")
    _add_output(study, "CASE-convergence-in-AXIS")
    return parser


def _add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="a TOML case file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="override a key; the value is TOML, or else a string",
    )


def _add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"default: {default}")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
