"""Measure what docs/performance.md reports, and print its tables."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
CASES = {file.stem: file for file in (HERE / "cases").glob("*.toml")}
CASES["paper"] = HERE.parent / "slq_fenicsx/examples/paper.toml"
PARTS = ("factor", "solves", "basis", "estimate", "dense", "paths", "fields")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
REPEAT_BELOW_SECONDS = 10


class Work(NamedTuple):
    """With `ranks`, each has one thread. Without, there is one, and BLAS may use every core."""

    name: str
    case: str
    settings: str = ""
    baseline: tuple[str, str] | None = None
    ranks: int | None = None
    command: str = "solve"


A_128 = ("A", "seconds_of_a(2, 128, every=2)")
A_96 = ("A", "seconds_of_a(2, 96, every=2)")
A_3D = ("A", "seconds_of_a(3, 32, every=15)")
B = ("B", "seconds_of_b(32, 1.5)")
GRADIENT = "solver.method=gradient solver.iterations=10 solver.kappa=2.8 sampling.paths=1"

GROUPS = {
    "modal": [
        Work("1D example, all output", "paper"),
        Work("paper_2d", "paper_2d", baseline=A_128),
        Work("paper_3d", "paper_3d", baseline=A_3D),
        Work("moving_target", "moving_target", baseline=A_128),
        Work("`gradient`, one path, 96²", "paper_2d", f"mesh.cells=96 {GRADIENT}", A_96),
        Work("32², γ = 1.5", "paper_2d", "mesh.cells=32 noise.gamma=1.5", B),
        Work("10⁵ paths, no probes", "paper_2d", "sampling.paths=100000 output.probes=[]"),
        Work("600 steps", "paper_2d", "time.steps=600"),
    ],
    "coupled": [
        Work("region_2d, tolerance 10⁻⁴", "region_2d", "solver.tolerance=1e-4", A_128),
        Work("actuators_2d", "actuators_2d", baseline=A_128),
        Work("sensors_long", "sensors_long", baseline=A_128),
    ],
    "large": [
        Work("512², one rank", "paper_2d", "mesh.cells=512", ranks=1),
        Work("512², two ranks", "paper_2d", "mesh.cells=512", ranks=2),
    ],
    "huge": [
        Work("region_2d", "region_2d", baseline=A_128),
        Work("1024², two ranks", "paper_2d", "mesh.cells=1024", ranks=2),
        Work("2048², two ranks", "paper_2d", "mesh.cells=2048", ranks=2),
    ],
}
STRUCTURES = [
    Work("paper_2d, for scale", "paper_2d"),
    Work("`modes`, 20 of design_plate", "design_plate", command="modes --count 20"),
    Work("`modes`, 20 of plate_mounted", "plate_mounted", command="modes --count 20"),
    Work("design_2d", "design_2d", command="design"),
    Work("design_2d at 512²", "design_2d", "mesh.cells=512", command="design"),
    Work("design_plate", "design_plate", command="design"),
    Work("plate_hardware", "plate_hardware", command="design"),
    Work("hum", "hum", command="design"),
    Work("design_many", "design_many", command="design"),
    Work("plate_placed", "plate_placed", command="place"),
    Work("plate_placed, two ranks", "plate_placed", ranks=2, command="place"),
]


def output_of(*command: object, environment: dict[str, str] | None = None) -> str:
    options: dict[str, Any] = {"cwd": HERE, "env": os.environ | (environment or {}), "text": True}
    return str(subprocess.check_output(list(map(str, command)), **options))


def measure(work: Work) -> dict[str, Any]:
    """The whole process: the median of three if it is short."""
    launcher = ["mpirun", "-n", work.ranks] if (work.ranks or 1) > 1 else []
    overrides = [word for setting in work.settings.split() for word in ("--set", setting)]
    runs: list[dict[str, Any]] = []
    while len(runs) < 3 and not (runs and runs[0]["seconds"] > REPEAT_BELOW_SECONDS):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "timed_slq.py", *work.command.split(), CASES[work.case]]
            command += ["-qo", folder]
            started = time.perf_counter()
            said = output_of(
                *launcher, *command, *overrides, environment=ONE_THREAD if work.ranks else None
            )
            seconds = time.perf_counter() - started
            summary = json.loads(Path(folder, "summary.json").read_text())
        runs.append(summary | json.loads(said) | {"seconds": seconds})
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


@cache
def baseline(call: str, module: str = "baselines") -> Any:
    """In a process of its own. Its imports are not counted."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    return json.loads(output_of(sys.executable, "-c", code).splitlines()[-1])


def row(work: Work) -> list[str]:
    run = measure(work)
    beside = ""
    seconds = run["seconds"]
    parts = [run["parts"].get(part, 0.0) for part in PARTS]
    if work.baseline:
        name = work.baseline[0]
        theirs = baseline(work.baseline[1])
        beside = f"{theirs / seconds:.3g}× {name} ({theirs:.0f} s)"
    shares = [parts[0] + parts[1], *parts[2:5], parts[5] + parts[6], seconds - sum(parts)]
    sizes = [
        f"{float(f'{seconds:.3g}'):g} s",
        f"{run['bytes'] / 1e9:.2f} GB",
        str(run["modes"] or ""),
    ]
    return [work.name, *sizes, beside, *(f"{share / seconds:.0%}" for share in shares)]


def structures() -> Iterator[list[str]]:
    scale = None
    for work in STRUCTURES:
        run = measure(work)
        seconds = run["seconds"]
        scale = scale or run["seconds"]
        share = sum(run["parts"].get(part, 0.0) for part in PARTS[:2]) / seconds
        sizes = [f"{seconds:.3g} s", f"{seconds / scale:.1f}", f"{run['bytes'] / 1e9:.2f} GB"]
        yield [work.name, f"{run['dofs']:,}", *sizes, f"{share:.0%}"]


def bound_alone() -> Iterator[list[str]]:
    ours = measure(Work("", "design_2d", command="design"))
    yield ["`slq design`, all of it", f"{ours['seconds']:.3g} s", f"{ours['optimal_cost']:.5g}"]
    if find_spec("pymor"):
        seconds, bound = baseline("seconds_and_bound(128)", "radi_baseline")
        yield ["pyMOR's RADI", f"{seconds:.3g} s", f"{bound:.5g}"]


def without_noise() -> Iterator[list[str]]:
    work = Work("", "paper_2d", "mesh.cells=32 noise.count=1 noise.sigma=0 sampling.paths=1")
    ours = measure(work)
    yield ["slq_fenicsx", f"{ours['seconds']:.3g} s", f"{ours['expected_cost']:.9f}"]
    if find_spec("dolfinx_adjoint"):
        baseline("optimal_cost(2, steps=2)", "adjoint_baseline")
        seconds, cost = baseline("seconds_and_cost(32)", "adjoint_baseline")
        yield ["dolfinx-adjoint", f"{seconds:.3g} s", f"{cost:.9f}"]


def warm_the_form_caches() -> None:
    works = [*(work for group in GROUPS.values() for work in group), *STRUCTURES]
    for case, command in {work.case: work.command for work in works}.items():
        with tempfile.TemporaryDirectory() as folder:
            small = ["--set", "mesh.cells=8", "--set", "time.final=1", "--set", "time.steps=4"]
            quick = "solve" if command == "solve" else "modes"
            output_of(sys.executable, "timed_slq.py", quick, CASES[case], "-qo", folder, *small)
    for dimension in (2, 3):
        baseline(f"seconds_of_a({dimension}, 4, every=60)")


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    choices = [*GROUPS, "structures", "radi", "adjoint", "solvers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=choices, help="default: all but huge")
    wanted = parser.parse_args().only or [name for name in choices if name != "huge"]
    warm_the_form_caches()
    if works := [work for name in wanted for work in GROUPS.get(name, [])]:
        header = ["run", "time", "memory", "modes", "faster than"]
        header += ["sparse", "basis", "estimate", "dense", "output", "rest"]
        print_table(header, map(row, works))
    if "structures" in wanted:
        print_table(["run", "unknowns", "time", "times paper_2d", "memory", "sparse"], structures())
    if "radi" in wanted:
        print_table(["design_2d", "time", "bound"], bound_alone())
    if "adjoint" in wanted:
        print_table(["32², no noise", "time", "optimal cost"], without_noise())
    if "solvers" in wanted:
        from linear_solvers import HEADER, compare

        print_table(HEADER, compare())


if __name__ == "__main__":
    main()
