"""`slq example`"""

import tomllib
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from slq_fenicsx.cli.console import Console
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import on_root


def run(options: Namespace, console: Console) -> None:
    """An example is a case, with any other files of its stem, and those of its mesh's."""
    shipped = {file.name: file for file in (files("slq_fenicsx") / "examples").iterdir()}
    cases = {
        name.removesuffix(".toml"): shipped[name].read_text(encoding="utf-8")
        for name in sorted(shipped)
        if name.endswith(".toml")
    }
    if options.name is None:
        console.table({name: text.splitlines()[0].lstrip("# ") for name, text in cases.items()})
        return
    stem = options.name.lower().removesuffix(".toml")
    checks.one_of("example", stem, cases)
    stems = stem, Path(tomllib.loads(cases[stem])["mesh"].get("file", stem)).stem
    contents = {
        options.output / name: shipped[name].read_bytes()
        for name in sorted(shipped)
        if Path(name).stem in stems and (name == f"{stem}.toml" or name[-5:] != ".toml")
    }
    on_root(console.comm, lambda: _write(contents))
    command = "modes" if "[design]" in cases[stem] else "solve"
    written = ", ".join(map(str, contents))
    console.say(f"Wrote {written}. Next: slq {command} {options.output / stem}.toml")


def _write(contents: dict[Path, bytes]) -> None:
    try:
        for file, content in contents.items():
            if file.exists() and file.read_bytes() != content:
                raise InputError(f"example: {file} exists and differs; move it, or give another -o")
        for file, content in contents.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
    except OSError as error:
        raise InputError(f"example: cannot write {file}: {error.strerror}") from None
