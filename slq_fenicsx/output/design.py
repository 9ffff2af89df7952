"""The output folder of `slq design`."""

import math
from pathlib import Path

import numpy as np

from slq_fenicsx.api.design.result import Design
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import without_repeated_warnings
from slq_fenicsx.output.record import JsonObject, common_summary, finite_or_none, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.stationary import COMMON_FILE_NAMES, write_psd_fits, write_rms_fields
from slq_fenicsx.output.tables import write_columns
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.synthesis.analysis.spectra import Spectra

#: The files that the command may write, which must not clash with the user's.
FILE_NAMES = (*COMMON_FILE_NAMES, "controller.mat", "controller.h", "responses.npz")


def write_design(folder: Path, case: Case, assembly: Assembly, design: Design) -> JsonObject:
    """Write every file of a design but summary.json, and return the content of that one."""
    comm = assembly.space.comm
    controller = design.controller
    saved_case = case.model_copy(deep=True)
    if case.control.controller is not None:
        # The folder's own copy, so that its case repeats the analysis.
        saved_case.control.controller = "controller.mat"
    call_on_root(comm, lambda: write_case(folder, saved_case))

    call_on_root(comm, lambda: controller.save(folder / "controller.mat"))
    if controller.tau:
        # The design has analysed round-off in the closed loop, which supersedes the warning that
        # `save_c` gives for the controller alone.
        with without_repeated_warnings():
            call_on_root(comm, lambda: controller.save_c(folder / "controller.h"))

    write_psd_fits(folder, assembly)
    write_setup(folder / "setup.npz", assembly.problem)

    # An unstable loop has no stationary response.
    if math.isfinite(design.cost):
        spectra = design.spectra(case.output.probes)
        call_on_root(comm, lambda: _write_spectra(folder, spectra))
        if case.output.fields:
            write_rms_fields(folder, assembly, [design.rms(), design.rms(controlled=False)])
    return _summarise(case, assembly, design)


def _summarise(case: Case, assembly: Assembly, design: Design) -> JsonObject:
    return common_summary("design", assembly) | {
        # Whether a given controller was analysed, and none was tuned.
        "judged": case.control.controller is not None,
        "stable": design.stable,
        "stability": design.stability,
        "converged": design.converged,
        "shortfall": design.shortfall,
        "cost": finite_or_none(design.cost),
        "uncontrolled_cost": finite_or_none(design.uncontrolled_cost),
        "optimal_cost": finite_or_none(design.optimal_cost),
        "worst_cost": finite_or_none(design.worst_cost),
        "peak": finite_or_none(design.peak),
        "error_estimate": finite_or_none(design.error_estimate),
        "actuator_rms": [finite_or_none(rms) for rms in design.actuator_rms],
        "goal_rms": [finite_or_none(rms) for rms in design.goal_rms],
        "uncontrolled_goal_rms": [finite_or_none(rms) for rms in design.uncontrolled_goal_rms],
        "clipped_share": [finite_or_none(fraction) for fraction in design.clipped_share],
        "static_gain": [
            [finite_or_none(gain) for gain in row] for row in design.static_gain.tolist()
        ],
        "order": design.order,
        "sample_time": design.controller.tau,
        "delay": design.controller.delay,
        "uncertainty": case.design.uncertainty,
        "checked_up_to": design.checked_up_to,
        "cost_by_order": _finite_costs(design.cost_by_order),
        "cost_by_shift": _finite_costs(design.cost_by_shift()),
    }


def _finite_costs[Key](costs: dict[Key, float]) -> dict[Key, float | None]:
    return {key: finite_or_none(cost) for key, cost in costs.items()}


def _write_spectra(folder: Path, spectra: Spectra) -> None:
    """Write the PSDs to spectra.csv, and the complex frequency responses to responses.npz."""
    columns = [
        ("frequency", spectra.frequencies),
        ("sensitivity", spectra.sensitivity),
        ("cost", spectra.cost),
        ("uncontrolled_cost", spectra.uncontrolled_cost),
        *_psd_columns("probe", spectra.probes, spectra.uncontrolled_probes),
        *_psd_columns("goal", spectra.goals, spectra.uncontrolled_goals),
    ]
    write_columns(folder / "spectra.csv", columns)
    np.savez(
        folder / "responses.npz",
        allow_pickle=False,
        frequencies=spectra.frequencies,
        plant=spectra.plant,
        controller=spectra.controller,
    )


def _psd_columns(kind: str, controlled: Array, uncontrolled: Array) -> list[tuple[str, Array]]:
    """Return two named columns for each output, from PSDs of shape (frequencies, outputs)."""
    columns = []
    for index in range(controlled.shape[1]):
        columns.append((f"{kind}_{index}", controlled[:, index]))
        columns.append((f"uncontrolled_{kind}_{index}", uncontrolled[:, index]))
    return columns
