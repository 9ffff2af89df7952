"""Running a demo to renew its pictures and its output, which are kept under docs/demos.

They are committed because the demos together take far longer than the rest of the build.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

from docs.builder.demos import TRANSCRIPT
from docs.builder.pages import ManualError
from slq_fenicsx.figures.fields import render_motion

# Options that shorten the slowest demos. All others run with their defaults.
_OPTIONS = {
    "room": ["--refine", "1"],
}
# A palette of this size makes a picture about three times smaller, and shows no bands in a plot.
_PALETTE_COLOURS = 256


def record_demo(script: Path, folder: Path) -> None:
    """Run a demo, and replace the folder's content with its transcript and its pictures.

    The pictures are the demo's own PNG files, or else a few frames of each of its ParaView series.
    """
    options = _OPTIONS.get(script.stem, [])
    command = " ".join(["python", f"demos/{script.name}", *options])
    with tempfile.TemporaryDirectory() as name:
        workspace = Path(name)
        process = subprocess.run(
            [sys.executable, script, *options], cwd=workspace, stdout=subprocess.PIPE, text=True
        )
        if process.returncode != 0:
            raise ManualError(f"{command}: failed with exit status {process.returncode}")
        files = list(workspace.rglob("*.png"))
        # Pictures in deeper folders are those of commands that the demo has run.
        depth = min((len(file.parts) for file in files), default=0)
        pictures = {file.stem: file for file in files if len(file.parts) == depth}
        if not pictures:
            pictures = {file.stem: _draw_series(file) for file in list(workspace.rglob("*.pvd"))}

        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / TRANSCRIPT).write_text(f"$ {command}\n{process.stdout}", encoding="utf-8")
        for stem, file in pictures.items():
            with Image.open(file) as image:
                small = image.convert("RGB").quantize(_PALETTE_COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(folder / f"{stem}.png", optimize=True)


def _draw_series(pvd_file: Path) -> Path:
    """Draw a ParaView series as `slq plot` does, and return the picture's file."""
    folder = pvd_file.with_suffix("")
    render_motion(pvd_file, parts=[], folder=folder)
    return folder / "fields.png"
