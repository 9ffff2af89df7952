"""`slq plot`"""

from argparse import Namespace

from slq_fenicsx.cli.console import Console
from slq_fenicsx.runtime.errors import SlqError
from slq_fenicsx.runtime.parallel import on_root


def run(options: Namespace, console: Console) -> None:
    def draw() -> None:
        try:
            from slq_fenicsx.figures.folder import draw_folder
        except ImportError as error:
            raise SlqError(f"figures need {error.name}: pip install matplotlib") from None
        for file in draw_folder(options.folder):
            console.say(str(file))

    on_root(console.comm, draw)
