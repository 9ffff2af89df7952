"""`slq plot`: draw the figures of a finished run into its folder."""

from argparse import Namespace
from pathlib import Path

from slq_fenicsx.cli.console import Console
from slq_fenicsx.runtime.errors import SlqError
from slq_fenicsx.runtime.parallel import call_on_root


def run(options: Namespace, console: Console) -> None:
    """Draw the figures on rank 0, and print the name of each file."""
    call_on_root(console.comm, lambda: _draw(options.folder, console))


def _draw(folder: Path, console: Console) -> None:
    try:
        from slq_fenicsx.figures.folder import draw_folder
    except ImportError as error:
        raise SlqError(f"figures need {error.name}: pip install matplotlib") from None
    for file in draw_folder(folder):
        console.print(str(file))
