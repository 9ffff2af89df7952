"""A page for each script in demos/: its docstring, its recorded results, and its source."""

import ast
import re
from pathlib import Path

from docs.builder.pages import code_block, hidden_toctree

#: The file in a demo's folder under docs/demos that holds its command and what that printed.
TRANSCRIPT = "output.txt"

_INTRODUCTION = """\
# Demos

Each demo is one script in `demos/`, which runs as it is, on one rank or under `mpirun`.

| demo | content |
| --- | --- |
"""
# A paragraph of a docstring that shows how to run the demo.
_USAGE = re.compile(r"(python|mpirun) ")


def demo_scripts(root: Path) -> list[Path]:
    """Return the files of all demos."""
    return sorted(root.glob("demos/*.py"))


def demo_pages(root: Path) -> dict[str, str]:
    """Return the text of each demo's page and of their index, by file name."""
    pages = {}
    index = _INTRODUCTION
    scripts = demo_scripts(root)
    for script in scripts:
        source = script.read_text(encoding="utf-8")
        docstring = ast.get_docstring(ast.parse(source)) or ""
        summary, _, _ = docstring.partition("\n")
        index += f"| [`{script.name}`]({script.stem}.md) | {summary} |\n"
        parts = [f"# {script.name}\n"]
        for paragraph in docstring.split("\n\n"):
            parts.append(
                code_block(paragraph, "sh") if _USAGE.match(paragraph) else f"{paragraph}\n"
            )
        parts += _results(root, root / "docs/demos" / script.stem)
        parts += ["## Source\n", code_block(source, "python")]
        pages[f"demos/{script.stem}.md"] = "\n".join(parts)
    pages["demos/index.md"] = index + hidden_toctree([script.stem for script in scripts])
    return pages


def _results(root: Path, folder: Path) -> list[str]:
    """Return the paragraphs that show a demo's recorded run, or none if there is none."""
    if not folder.exists():
        return []
    transcript = (folder / TRANSCRIPT).read_text(encoding="utf-8")
    parts = ["## Results\n", code_block(transcript, "console")]
    for picture in sorted(folder.glob("*.png")):
        description = picture.stem.replace("_", " ")
        parts.append(f"![{description}](/{picture.relative_to(root).as_posix()})\n")
    return parts
