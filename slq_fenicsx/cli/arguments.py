"""The subcommands of `slq`, with their arguments and help texts."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

from slq_fenicsx.cli.case_keys import describe_steering_keys
from slq_fenicsx.runtime import defaults
from slq_fenicsx.version import __version__

# A compromise between the Monte Carlo error of a convergence study and its time.
_DEFAULT_CONVERGENCE_PATHS = 32

_DESCRIPTION = """\
Stochastic linear-quadratic (SLQ) optimal control of waves and vibrating
structures."""
_EPILOG = """\
To begin, write out an example case, solve it, and draw the results:

  slq example paper
  slq solve paper.toml
  slq plot paper-results

`slq COMMAND --help` names the case keys that steer a command.
Exit status: 0 done, 1 a failed or unconverged solve, 2 bad input."""


def build_parser() -> ArgumentParser:
    """Build the parser of the command line. It stores the subcommand's name as `command`."""
    parser = ArgumentParser(
        prog="slq",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"slq {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add_command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=describe_steering_keys(name),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    _define_solve(
        add_command("solve", "find the optimal control over a finite horizon, or simulate")
    )
    _define_modes(
        add_command("modes", "find the natural modes, and how devices and noise couple to them")
    )
    _define_response(
        add_command("response", "compute the stationary RMS and spectra without control")
    )
    _define_place(add_command("place", "optimise the positions of actuators and sensors"))
    _define_design(add_command("design", "tune a robust, time-invariant controller of low order"))
    _define_check(add_command("check", "validate a case, and describe its mesh, method and memory"))
    _define_export(
        add_command("export", "write the plant's matrices for MATLAB, Octave, SciPy or pyMOR")
    )
    _define_example(add_command("example", "list the packaged examples, or write one out to edit"))
    _define_plot(add_command("plot", "draw the figures of a finished run into its folder"))
    _define_convergence(add_command("convergence", "measure strong errors and observed orders"))
    return parser


def _define_solve(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    _add_folder_arguments(parser, default_folder="CASE-results")
    parser.add_argument(
        "--increments",
        type=Path,
        metavar="FILE",
        help="the Wiener increments of one path: ΔW, then any sensors' ΔZ",
    )
    parser.add_argument(
        "--controller",
        type=Path,
        metavar="FILE",
        help="evaluate this saved controller, instead of the optimal one",
    )


def _define_modes(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    parser.add_argument(
        "--count",
        type=int,
        default=defaults.MODE_COUNT,
        help="the number of modes (default: %(default)s)",
    )
    _add_folder_arguments(parser, default_folder="CASE-modes")


def _define_response(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    _add_folder_arguments(parser, default_folder="CASE-response")


def _define_place(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    _add_folder_arguments(parser, default_folder="CASE-placed")


def _define_design(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    _add_folder_arguments(parser, default_folder="CASE-design")
    parser.add_argument(
        "--controller",
        type=Path,
        metavar="FILE",
        help="analyse this saved controller, instead of tuning one",
    )


def _define_check(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print a JSON object")


def _define_export(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: CASE.mat")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def _define_example(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="leave it out to list them all")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="default: here"
    )


def _define_plot(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")


def _define_convergence(parser: ArgumentParser) -> None:
    _add_case_arguments(parser)
    parser.add_argument(
        "--in",
        dest="axis",
        required=True,
        choices=("time", "space", "iterations"),
        help="what to refine",
    )
    parser.add_argument("--levels", type=int, help="default: 4 in 1D, 3 in 2D, 2 in 3D")
    parser.add_argument(
        "--paths",
        type=int,
        default=_DEFAULT_CONVERGENCE_PATHS,
        help="coupled Monte Carlo paths (default: %(default)s)",
    )
    _add_folder_arguments(parser, default_folder="CASE-convergence-in-AXIS")


def _add_case_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="a TOML case file")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="override a key; the value is TOML, or else a string",
    )


def _add_folder_arguments(parser: ArgumentParser, default_folder: str) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help=f"default: {default_folder}"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
