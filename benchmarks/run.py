"""Measure what docs/performance.md reports, and print its tables.

python benchmarks/run.py [--only targets|large|growth|solvers]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
CASES = {file.stem: file for file in (HERE / "cases").glob("*.toml")}
CASES["paper"] = HERE.parent / "slq_fenicsx/examples/paper.toml"
PARTS = ("factor", "solves", "orthogonalise", "estimate", "paths", "fields")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
GRADIENT = "solver.method=gradient solver.iterations=10 solver.kappa=2.8 sampling.paths=1"
REPEAT_BELOW_SECONDS = 15


@dataclass(frozen=True)
class Run:
    name: str
    seconds: float
    gigabytes: float
    modes: int | None
    parts: dict[str, float]


runs: list[Run] = []


def timed(*command: object, environment: dict[str, str] | None = None) -> tuple[float, str]:
    """The whole process: the median of three if it is short, and its output."""
    results = []
    while len(results) < 3 and not (results and results[0][0] > REPEAT_BELOW_SECONDS):
        started = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)),
            env=os.environ | (environment or {}),
            cwd=HERE,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        results.append((time.perf_counter() - started, done.stdout))
    return sorted(results)[len(results) // 2]


@cache
def product(case: str, settings: str = "", ranks: int = 1, one_thread: bool = False) -> Run:
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    overrides = [word for setting in settings.split() for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as folder:
        command = ["timed_slq.py", "solve", CASES[case], "-o", folder, "--overwrite", "-q"]
        environment = ONE_THREAD if one_thread else None
        seconds, output = timed(
            *launcher, sys.executable, *command, *overrides, environment=environment
        )
        modes = json.loads(Path(folder, "summary.json").read_text())["modes"]
    facts = json.loads(output)
    name = f"{case} {settings.replace(GRADIENT, 'gradient')}".strip()
    name += f", {ranks} rank(s)" if one_thread else ""
    runs.append(Run(name, seconds, facts["bytes"] / 1e9, modes, facts["parts"]))
    return runs[-1]


@cache
def baseline(call: str) -> float:
    """In a process of its own. Its imports are not counted."""
    command = [sys.executable, "-c", f"import baselines; print(baselines.{call})"]
    return float(subprocess.run(command, cwd=HERE, capture_output=True, check=True).stdout)


def verdict(work: str, measured: str, value: float, least: float = 0, most: float = 0) -> list[str]:
    met = value >= least if least else value <= most
    target = f"≥ {least:g}×" if least else f"≤ {most:g}×"
    return [work, measured, f"{value:.3g}×", target, "met" if met else "**missed**"]


def faster(work: str, ours: Run, name: str, theirs: float, least: float) -> list[str]:
    return verdict(
        work, f"{ours.seconds:.3g} s; {name} {theirs:.4g} s", theirs / ours.seconds, least
    )


def targets() -> Iterator[list[str]]:
    a_2d = baseline("seconds_of_a(2, 128, every=2)")
    yield faster("paper_2d", product("paper_2d"), "A", a_2d, 20)
    yield faster(
        "paper_3d", product("paper_3d"), "A", baseline("seconds_of_a(3, 32, every=15)"), 80
    )
    yield faster("moving_target", product("moving_target"), "A", a_2d, 5)
    descent = product("paper_2d", f"mesh.cells=96 {GRADIENT}")
    yield faster(
        "`gradient`, one path, 96²", descent, "A", baseline("seconds_of_a(2, 96, every=1)"), 2
    )
    multiplicative = product("paper_2d", "mesh.cells=32 noise.gamma=1.5")
    yield faster("32², γ = 1.5", multiplicative, "B", baseline("seconds_of_b(32, 1.5)"), 10)

    paper, (bare, _) = product("paper"), timed(sys.executable, "-c", "import mpi4py.MPI, dolfinx")
    measured = f"{paper.seconds:.3g} s; import {bare:.3g} s"
    yield verdict("1D example, all output", measured, paper.seconds / bare, most=4)
    one, two = (product("paper_2d", "mesh.cells=256", ranks, one_thread=True) for ranks in (1, 2))
    yield faster("two ranks, 256²", two, "one rank", one.seconds, 1.5)

    small, large = product("paper_2d"), product("paper_2d", "mesh.cells=512")
    for kind, unit, most in (("seconds", "s", 24), ("gigabytes", "GB", 16)):
        ours, base = getattr(large, kind), getattr(small, kind)
        measured = f"{ours:.3g} {unit}; 128² {base:.3g} {unit}"
        yield verdict(f"512², {kind}", measured, ours / base, most=most)
    many = product("paper_2d", "sampling.paths=10000")
    ours, base = many.parts["paths"], small.parts["paths"]
    measured = (
        f"{ours:.3g} s, {many.gigabytes:.3f} GB; 1000 paths {base:.3g} s, {small.gigabytes:.3f} GB"
    )
    yield verdict("10,000 paths, sampling time", measured, ours / base, most=10)
    written = product("paper_2d", "mesh.cells=512 output.fields=true")
    measured = f"{written.parts['fields']:.3g} s of {written.seconds:.3g} s"
    yield verdict("fields at 512²", measured, written.parts["fields"] / written.seconds, most=0.25)


def large() -> Iterator[list[str]]:
    for case, cells in (("paper_2d", "1024²"), ("paper_3d", "64³")):
        run = product(case, f"mesh.cells={cells[:-1]}", ranks=2, one_thread=True)
        met = "met" if run.gigabytes < 12 else "**missed**"
        yield [cells, f"{run.seconds:.0f} s", f"{run.gigabytes:.1f} GB", "< 12 GB", met]


def growth() -> Iterator[list[str]]:
    for steps, count in [(60, 10), (150, 10), (300, 10), (600, 10), (60, 30), (60, 100)]:
        run = product("paper_2d", f"time.steps={steps} noise.count={count}")
        yield [
            str(steps),
            str(count),
            str(run.modes),
            f"{run.seconds:.3g} s",
            f"{run.gigabytes:.2g} GB",
        ]


def solvers() -> Iterator[list[str]]:
    from linear_solvers import compare

    return compare()


def profiles() -> Iterator[list[str]]:
    for run in runs:
        parts = [run.parts.get(part, 0.0) for part in PARTS]
        shares = [f"{part / run.seconds:.0%}" for part in (*parts, run.seconds - sum(parts))]
        yield [run.name, f"{run.seconds:.3g} s", *shares]


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


TABLES = {
    targets: ["work", "measured", "ratio", "target", ""],
    large: ["mesh, two ranks", "time", "memory in all", "target", ""],
    growth: ["N", "noise components", "modes", "time", "memory"],
    solvers: ["mesh", "M: direct / Jacobi", "K: direct / GAMG", "steps: direct / Jacobi"],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[table.__name__ for table in TABLES])
    wanted = parser.parse_args().only
    # Warm the form caches.
    for case in ("paper_2d", "paper_3d", "moving_target"):
        product(case, "mesh.cells=4")
    for dimension in (2, 3):
        baseline(f"seconds_of_a({dimension}, 4, every=60)")
    runs.clear()
    for table, header in TABLES.items():
        if not wanted or table.__name__ in wanted:
            print_table(header, table())
    print_table(["run", "time", *PARTS, "rest"], profiles())
