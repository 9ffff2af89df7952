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
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent
CASES = {file.stem: file for file in (HERE / "cases").glob("*.toml")}
CASES["paper"] = HERE.parent / "slq_fenicsx/examples/paper.toml"
# The parts of a run that timed_slq.py times.
PARTS = ("factor", "solves", "basis", "estimate", "dense", "paths", "fields")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# A short run is repeated, since its time varies the most.
REPEAT_BELOW_SECONDS = 10
REPEATS = 3

# The columns that divide a run's time, and the parts that each adds up.
TIME_COLUMNS = {
    "sparse": ("factor", "solves"),
    "basis": ("basis",),
    "estimate": ("estimate",),
    "dense": ("dense",),
    "output": ("paths", "fields"),
}


class Baseline(NamedTuple):
    """A baseline's letter in the tables, and the call in baselines.py that returns its time."""

    label: str
    call: str


class Benchmark(NamedTuple):
    """One run of the `slq` command, which becomes a row of a table.

    Attributes:
        name: Title of the row.
        case: Key in `CASES`.
        settings: Overrides of the case, as KEY=VALUE separated by spaces.
        baseline: What to compare the time with.
        ranks: Number of ranks, with one thread each. None is one rank that may use every core.
        command: The subcommand and its options.
    """

    name: str
    case: str
    settings: str = ""
    baseline: Baseline | None = None
    ranks: int | None = None
    command: str = "solve"


# A is the paper's gradient method, and B a dense Riccati recursion.
A_128 = Baseline("A", "artificial_iterates_seconds(2, 128, every=2)")
A_96 = Baseline("A", "artificial_iterates_seconds(2, 96, every=2)")
A_3D = Baseline("A", "artificial_iterates_seconds(3, 32, every=15)")
B = Baseline("B", "dense_riccati_seconds(32, 1.5)")
GRADIENT = "solver.method=gradient solver.iterations=10 solver.kappa=2.8 sampling.paths=1"

GROUPS = {
    "modal": [
        Benchmark("1D example, all output", "paper"),
        Benchmark("paper_2d", "paper_2d", baseline=A_128),
        Benchmark("paper_3d", "paper_3d", baseline=A_3D),
        Benchmark("moving_target", "moving_target", baseline=A_128),
        Benchmark("`gradient`, one path, 96²", "paper_2d", f"mesh.cells=96 {GRADIENT}", A_96),
        Benchmark("32², γ = 1.5", "paper_2d", "mesh.cells=32 noise.gamma=1.5", B),
        Benchmark("10⁵ paths, no probes", "paper_2d", "sampling.paths=100000 output.probes=[]"),
        Benchmark("600 steps", "paper_2d", "time.steps=600"),
        Benchmark("paper_2d with statistics", "paper_2d", "output.statistics=true"),
        Benchmark("many_components", "many_components"),
        Benchmark("q_wiener_2d", "q_wiener_2d"),
    ],
    "coupled": [
        Benchmark("region_2d, tolerance 10⁻⁴", "region_2d", "solver.tolerance=1e-4", A_128),
        Benchmark("actuators_2d", "actuators_2d", baseline=A_128),
        Benchmark("sensors_long", "sensors_long", baseline=A_128),
    ],
    "large": [
        Benchmark("512², one rank", "paper_2d", "mesh.cells=512", ranks=1),
        Benchmark("512², two ranks", "paper_2d", "mesh.cells=512", ranks=2),
    ],
    "huge": [
        Benchmark("region_2d", "region_2d", baseline=A_128),
        Benchmark("1024², two ranks", "paper_2d", "mesh.cells=1024", ranks=2),
        Benchmark("2048², two ranks", "paper_2d", "mesh.cells=2048", ranks=2),
    ],
}
STRUCTURES = [
    Benchmark("paper_2d, for scale", "paper_2d"),
    Benchmark("`modes`, 20 of design_plate", "design_plate", command="modes --count 20"),
    Benchmark("`modes`, 20 of plate_mounted", "plate_mounted", command="modes --count 20"),
    Benchmark("design_2d", "design_2d", command="design"),
    Benchmark("design_2d at 512²", "design_2d", "mesh.cells=512", command="design"),
    Benchmark("design_plate", "design_plate", command="design"),
    Benchmark("plate_hardware", "plate_hardware", command="design"),
    Benchmark("hum", "hum", command="design"),
    Benchmark("design_many", "design_many", command="design"),
    Benchmark("plate_placed", "plate_placed", command="place"),
    Benchmark("plate_placed, two ranks", "plate_placed", ranks=2, command="place"),
]


def output_of(*command: object, environment: dict[str, str] | None = None) -> str:
    """Run a command in this folder, with more environment variables, and return its output."""
    words = [str(word) for word in command]
    return subprocess.check_output(words, cwd=HERE, env=os.environ | (environment or {}), text=True)


def run_once(benchmark: Benchmark) -> dict[str, Any]:
    """Return a run's summary.json, with its "seconds", its timed "parts" and its peak "bytes"."""
    launcher = ["mpirun", "-n", benchmark.ranks] if (benchmark.ranks or 1) > 1 else []
    command = [sys.executable, "timed_slq.py", *benchmark.command.split(), CASES[benchmark.case]]
    overrides = [word for setting in benchmark.settings.split() for word in ("--set", setting)]
    environment = ONE_THREAD if benchmark.ranks else None
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        timings = output_of(*launcher, *command, "-qo", folder, *overrides, environment=environment)
        seconds = time.perf_counter() - started
        summary = json.loads(Path(folder, "summary.json").read_text())
    return summary | json.loads(timings) | {"seconds": seconds}


def measure(benchmark: Benchmark) -> dict[str, Any]:
    """Time the entire process, and return the median of several runs if it is short."""
    first = run_once(benchmark)
    if first["seconds"] > REPEAT_BELOW_SECONDS:
        return first
    runs = [first, *(run_once(benchmark) for _ in range(REPEATS - 1))]
    runs.sort(key=lambda run: run["seconds"])
    return runs[REPEATS // 2]


@cache
def run_baseline(call: str, module: str = "baselines") -> Any:
    """Return the result of a call in a process of its own. Baselines do not time their imports."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    return json.loads(output_of(sys.executable, "-c", code).splitlines()[-1])


def time_fraction(run: dict[str, Any], parts: Iterable[str]) -> float:
    """Return the fraction of a run's time that it spent in these parts."""
    return sum(run["parts"].get(part, 0.0) for part in parts) / run["seconds"]


def solve_row(benchmark: Benchmark) -> list[str]:
    """Measure a run of `slq solve`, and return its row."""
    run = measure(benchmark)
    speedup = ""
    if benchmark.baseline:
        baseline_seconds = run_baseline(benchmark.baseline.call)
        ratio = baseline_seconds / run["seconds"]
        speedup = f"{ratio:.3g}× {benchmark.baseline.label} ({baseline_seconds:.0f} s)"
    fractions = [time_fraction(run, parts) for parts in TIME_COLUMNS.values()]
    rest = 1 - time_fraction(run, PARTS)
    # Rounding first gives three digits without an exponent.
    rounded_seconds = float(f"{run['seconds']:.3g}")
    return [
        benchmark.name,
        f"{rounded_seconds:g} s",
        f"{run['bytes'] / 1e9:.2f} GB",
        str(run["modes"] or ""),
        speedup,
        *(f"{fraction:.0%}" for fraction in [*fractions, rest]),
    ]


def structure_rows() -> Iterator[list[str]]:
    """Measure `STRUCTURES`, and yield their rows, with times also relative to the first."""
    first_seconds = None
    for benchmark in STRUCTURES:
        run = measure(benchmark)
        if first_seconds is None:
            first_seconds = run["seconds"]
        yield [
            benchmark.name,
            f"{run['dofs']:,}",
            f"{run['seconds']:.3g} s",
            f"{run['seconds'] / first_seconds:.1f}",
            f"{run['bytes'] / 1e9:.2f} GB",
            f"{time_fraction(run, TIME_COLUMNS['sparse']):.0%}",
        ]


def radi_rows() -> Iterator[list[str]]:
    """Yield the time and the LQG lower bound of `slq design`, and of pyMOR if it is installed."""
    run = measure(Benchmark("", "design_2d", command="design"))
    yield ["`slq design`, all of it", f"{run['seconds']:.3g} s", f"{run['optimal_cost']:.5g}"]
    if find_spec("pymor"):
        seconds, bound = run_baseline("seconds_and_bound(128)", "radi_baseline")
        yield ["pyMOR's RADI", f"{seconds:.3g} s", f"{bound:.5g}"]


def adjoint_rows() -> Iterator[list[str]]:
    """Yield the time and the cost without noise, also by dolfinx-adjoint if it is installed."""
    settings = "mesh.cells=32 noise.count=1 noise.sigma=0 sampling.paths=1"
    run = measure(Benchmark("", "paper_2d", settings))
    yield ["slq_fenicsx", f"{run['seconds']:.3g} s", f"{run['expected_cost']:.9f}"]
    if find_spec("dolfinx_adjoint"):
        run_baseline("optimal_cost(2, steps=2)", "adjoint_baseline")  # Compiles its forms.
        seconds, cost = run_baseline("seconds_and_cost(32)", "adjoint_baseline")
        yield ["dolfinx-adjoint", f"{seconds:.3g} s", f"{cost:.9f}"]


def warm_the_form_caches() -> None:
    """Run each case and baseline A at a tiny size, so that no measurement compiles forms."""
    benchmarks = chain(*GROUPS.values(), STRUCTURES)
    commands = {benchmark.case: benchmark.command for benchmark in benchmarks}
    tiny = ["--set", "mesh.cells=8", "--set", "time.final=1", "--set", "time.steps=4"]
    for case, command in commands.items():
        quick = "solve" if command == "solve" else "modes"
        with tempfile.TemporaryDirectory() as folder:
            output_of(sys.executable, "timed_slq.py", quick, CASES[case], "-qo", folder, *tiny)
    for dimension in (2, 3):
        run_baseline(f"artificial_iterates_seconds({dimension}, 4, every=60)")


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """Print a Markdown table, and each row as soon as it has been measured."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    """Print the tables that the command line asks for."""
    choices = [*GROUPS, "structures", "radi", "adjoint", "solvers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=choices, help="default: all but huge")
    wanted = parser.parse_args().only or [name for name in choices if name != "huge"]
    warm_the_form_caches()
    solves = [benchmark for name in wanted for benchmark in GROUPS.get(name, [])]
    if solves:
        header = ["run", "time", "memory", "modes", "faster than", *TIME_COLUMNS, "rest"]
        print_table(header, map(solve_row, solves))
    if "structures" in wanted:
        header = ["run", "unknowns", "time", "times paper_2d", "memory", "sparse"]
        print_table(header, structure_rows())
    if "radi" in wanted:
        print_table(["design_2d", "time", "bound"], radi_rows())
    if "adjoint" in wanted:
        print_table(["32², no noise", "time", "optimal cost"], adjoint_rows())
    if "solvers" in wanted:
        from linear_solvers import HEADER, compare

        print_table(HEADER, compare())


if __name__ == "__main__":
    main()
