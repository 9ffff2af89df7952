"""What the output folders of `slq response` and `slq design` have in common."""

from pathlib import Path

import numpy as np
from dolfinx import fem

from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.points import locate_points
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.output.paraview import Frame, write_frames
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.signals.fitting import PsdFit

#: The files that both commands may write.
COMMON_FILE_NAMES = (
    "summary.json",
    "case.toml",
    "spectra.csv",
    "setup.npz",
    "disturbances.npz",
    "rms.pvd",
    "rms/step000000_rank0.vtu",
)

# A fitted PSD is tabulated this factor beyond both ends of its table, to show how it falls off.
_PSD_PLOT_MARGIN = 3
# Enough frequencies for a smooth curve.
_PSD_PLOT_POINTS = 1000


def check_spectrum_probes(case: Case, problem: CheckedProblem) -> None:
    """Refuse bad probes before the work, since only spectra.csv at its end uses them."""
    checks.integer("output.probes (length)", len(case.output.probes), 0, limits.DESIGN_PROBES)
    locate_points(problem.mesh, case.output.probes)


def write_rms_fields(folder: Path, assembly: Assembly, fields: list[fem.Function]) -> None:
    """Write rms.pvd for ParaView, with each field under its own name. Collective."""
    arrays = {field.name: field.x.array for field in fields}
    frame = Frame(step=0, time=0.0, arrays=arrays)
    write_frames(folder / "rms.pvd", assembly.space.function_space, [frame])


def write_psd_fits(folder: Path, assembly: Assembly) -> None:
    """Write disturbances.npz, if any disturbance is given by a PSD table. Collective."""
    fits = [noise.psd_fit for noise in assembly.problem.channels.noise if noise.psd_fit]
    if fits:
        call_on_root(assembly.space.comm, lambda: _save_psd_fits(folder / "disturbances.npz", fits))


def _save_psd_fits(file: Path, fits: list[PsdFit]) -> None:
    """Write each PSD table as `table_k`, and its comparison with the filter as `fit_k`.

    The columns of `fit_k` are the frequency, the table's PSD and the fitted filter's PSD.
    """
    arrays: dict[str, Array] = {}
    for index, fit in enumerate(fits):
        table_frequencies = fit.table[:, 0]
        lowest = table_frequencies[0] / _PSD_PLOT_MARGIN
        highest = _PSD_PLOT_MARGIN * table_frequencies[-1]
        frequencies = np.union1d(np.geomspace(lowest, highest, _PSD_PLOT_POINTS), table_frequencies)
        table_psd = fit.table_psd(frequencies)
        filter_psd = fit.filter.psd(frequencies)
        arrays[f"table_{index}"] = fit.table
        arrays[f"fit_{index}"] = np.column_stack([frequencies, table_psd, filter_psd])
    np.savez(file, allow_pickle=False, **arrays)
