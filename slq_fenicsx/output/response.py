"""The output folder of `slq response`."""

from pathlib import Path

from slq_fenicsx.api.response import Response
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.output.record import JsonObject, common_summary, finite_or_none, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.stationary import COMMON_FILE_NAMES, write_psd_fits, write_rms_fields
from slq_fenicsx.output.tables import write_columns
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.synthesis.analysis.spectra import Spectra

#: The files that the command may write, which must not clash with the user's.
FILE_NAMES = COMMON_FILE_NAMES


def write_response(folder: Path, case: Case, assembly: Assembly, response: Response) -> JsonObject:
    """Write every file of a response but summary.json, and return the content of that one."""
    comm = assembly.space.comm
    call_on_root(comm, lambda: write_case(folder, case))
    write_psd_fits(folder, assembly)
    write_setup(folder / "setup.npz", assembly.problem)
    spectra = response.spectra(case.output.probes)
    call_on_root(comm, lambda: _write_spectra(folder / "spectra.csv", spectra))
    if case.output.fields:
        write_rms_fields(folder, assembly, [response.rms()])
    return common_summary("response", assembly) | {
        "converged": response.converged,
        "shortfall": response.shortfall,
        "cost": finite_or_none(response.cost),
        "goal_rms": [finite_or_none(rms) for rms in response.goal_rms],
        "error_estimate": finite_or_none(response.error_estimate),
        "checked_up_to": response.checked_up_to,
    }


def _write_spectra(file: Path, spectra: Spectra) -> None:
    columns = [("frequency", spectra.frequencies), ("cost", spectra.cost)]
    columns.extend((f"probe_{index}", psd) for index, psd in enumerate(spectra.probes.T))
    columns.extend((f"goal_{index}", psd) for index, psd in enumerate(spectra.goals.T))
    write_columns(file, columns)
