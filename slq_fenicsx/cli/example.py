"""`slq example`: list the packaged examples, or copy one out to be edited."""

import tomllib
from argparse import Namespace
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

from slq_fenicsx.cli.console import Console
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import call_on_root


def run(options: Namespace, console: Console) -> None:
    """Write the files of the named example, or list all examples if none is named."""
    directory = resources.files("slq_fenicsx") / "examples"
    packaged_files = sorted(directory.iterdir(), key=lambda file: file.name)
    case_texts = {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in packaged_files
        if _is_case(file)
    }
    if options.name is None:
        console.print_rows({name: _title(text) for name, text in case_texts.items()})
        return

    name = options.name.lower().removesuffix(".toml")
    checks.one_of("example", name, case_texts)
    case_text = case_texts[name]
    contents = {
        options.output / file.name: file.read_bytes()
        for file in _files_of_example(name, case_text, packaged_files)
    }
    call_on_root(console.comm, lambda: _write_files(contents))

    written = ", ".join(map(str, contents))
    next_command = "modes" if "[design]" in case_text else "solve"
    console.print(f"Wrote {written}. Next: slq {next_command} {options.output / name}.toml")


def _is_case(file: Traversable) -> bool:
    return file.name.endswith(".toml")


def _title(case_text: str) -> str:
    """Return the comment in the first line of a case."""
    return case_text.splitlines()[0].lstrip("# ")


def _files_of_example(
    name: str, case_text: str, packaged_files: list[Traversable]
) -> list[Traversable]:
    """Select an example's case, and the data files that have its stem or that of its mesh file."""
    stems = {name}
    mesh_table = tomllib.loads(case_text)["mesh"]
    if "file" in mesh_table:
        stems.add(Path(mesh_table["file"]).stem)

    def belongs(file: Traversable) -> bool:
        stem = Path(file.name).stem
        return stem == name if _is_case(file) else stem in stems

    return [file for file in packaged_files if belongs(file)]


def _write_files(contents: dict[Path, bytes]) -> None:
    """Write all of the files, or none if that would replace one that has been edited."""
    try:
        for file, content in contents.items():
            if file.exists() and file.read_bytes() != content:
                raise InputError(f"example: {file} exists and differs; move it, or give another -o")
        for file, content in contents.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
    except OSError as error:
        raise InputError(f"example: cannot write {file}: {error.strerror}") from None
