"""`slq example`"""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from slq_fenicsx.cli.console import Console
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import on_root


def run(options: Namespace, console: Console) -> None:
    examples = {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in sorted((files("slq_fenicsx") / "examples").iterdir(), key=lambda f: f.name)
        if file.name.endswith(".toml")
    }
    if options.name is None:
        console.table({name: text.splitlines()[0].lstrip("# ") for name, text in examples.items()})
        return
    name = options.name.lower().removesuffix(".toml")
    checks.one_of("example", name, examples)
    file = options.output / f"{name}.toml"
    on_root(console.comm, lambda: _write(file, examples[name].encode()))
    console.say(f"Wrote {file}. Next: slq solve {file}")


def _write(file: Path, content: bytes) -> None:
    try:
        if file.exists() and file.read_bytes() != content:
            raise InputError(f"example: {file} exists and differs; move it, or give another -o")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    except OSError as error:
        raise InputError(f"example: cannot write {file}: {error.strerror}") from None
