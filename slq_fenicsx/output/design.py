"""The output folder of `slq design`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.design.result import Design
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import without_repeated_warnings
from slq_fenicsx.output.paraview import Frame, write_frames
from slq_fenicsx.output.record import description, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.tables import write_columns
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.signals.fitting import Fit
from slq_fenicsx.synthesis.analysis.spectra import Spectra

FILES = (
    *("summary.json", "case.toml", "controller.mat", "spectra.csv", "responses.npz", "setup.npz"),
    *("controller.h", "disturbances.npz"),
    *("rms.pvd", "rms/step000000_rank0.vtu"),
)
_FIGURES = ("cost", "uncontrolled_cost", "optimal_cost", "worst_cost", "peak", "error_estimate")
_LISTS = ("actuator_rms", "goal_rms", "uncontrolled_goal_rms", "clipped_share")


def write_design(folder: Path, case: Case, assembly: Assembly, design: Design) -> dict[str, Any]:
    """All but the summary, whose content is returned."""
    comm = assembly.space.comm
    case = case.model_copy(deep=True)
    controller = design.controller
    if judged := case.control.controller is not None:
        case.control.controller = "controller.mat"
    on_root(comm, lambda: write_case(folder, case))
    on_root(comm, lambda: controller.save(folder / "controller.mat"))
    if controller.tau:
        # The design has judged the rounding in its loop, which says more than the controller alone.
        with without_repeated_warnings():
            on_root(comm, lambda: controller.save_c(folder / "controller.h"))
    if fits := [noise.fit for noise in assembly.problem.channels.noise if noise.fit]:
        on_root(comm, lambda: _write_fits(folder / "disturbances.npz", fits))
    write_setup(folder / "setup.npz", assembly.problem)
    if math.isfinite(design.cost):
        spectra = design.spectra(case.output.probes)
        on_root(comm, lambda: _write_spectra(folder, spectra))
        if case.output.fields:
            arrays = {f.name: f.x.array for f in (design.rms(), design.rms(controlled=False))}
            write_frames(folder / "rms.pvd", assembly.space.functions, [Frame(0, 0.0, arrays)])
    return description("design", assembly) | {
        "judged": judged,
        "stable": design.stable,
        "stability": design.stability,
        "converged": design.converged,
        "shortfall": design.shortfall,
        **{name: _finite(getattr(design, name)) for name in _FIGURES},
        **{name: list(map(_finite, getattr(design, name))) for name in _LISTS},
        "order": design.order,
        "sample_time": controller.tau,
        "delay": controller.delay,
        "uncertainty": case.design.uncertainty,
        "checked_up_to": design.checked_up_to,
        "cost_by_order": {order: _finite(cost) for order, cost in design.cost_by_order.items()},
        "cost_by_shift": {shift: _finite(cost) for shift, cost in design.cost_by_shift().items()},
    }


def _write_fits(file: Path, fits: list[Fit]) -> None:
    """For each: its table, and rows of a frequency, the table's density and the filter's."""
    arrays: dict[str, Array] = {}
    for k, fit in enumerate(fits):
        given = fit.table[:, 0]
        frequencies = np.union1d(np.geomspace(given[0] / 3, 3 * given[-1], 1000), given)
        densities = fit.density(frequencies), fit.filter.density(frequencies)
        arrays |= {f"table_{k}": fit.table, f"fit_{k}": np.column_stack([frequencies, *densities])}
    np.savez(file, allow_pickle=False, **arrays)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _write_spectra(folder: Path, spectra: Spectra) -> None:
    columns = [("frequency", spectra.frequencies), ("sensitivity", spectra.sensitivity)]
    columns += [("cost", spectra.cost), ("uncontrolled_cost", spectra.uncontrolled_cost)]
    for kind in ("probe", "goal"):
        both = (getattr(spectra, f"{prefix}{kind}s").T for prefix in ("", "uncontrolled_"))
        for k, pair in enumerate(zip(*both, strict=True)):
            columns += zip((f"{kind}_{k}", f"uncontrolled_{kind}_{k}"), pair, strict=True)
    write_columns(folder / "spectra.csv", columns)
    responses = {"plant": spectra.plant, "controller": spectra.controller}
    np.savez(
        folder / "responses.npz", allow_pickle=False, frequencies=spectra.frequencies, **responses
    )
