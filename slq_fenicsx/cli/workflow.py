"""The steps that all commands with an output folder have in common."""

from argparse import Namespace
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.case.building import read_case
from slq_fenicsx.cli.console import Console
from slq_fenicsx.output.folder import output_folder
from slq_fenicsx.output.record import JsonObject, write_json
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.settings import Settings


class CaseWorkflow:
    """One run of a command, from its case file to its output folder.

    A command computes and writes within `staging`, and ends that block with `write_summary`. Then
    it prints its results, and calls `fail_on_shortfall`.

    Attributes:
        case: The validated case, with the overrides of `--set`.
        folder: The output folder.
    """

    def __init__(
        self, options: Namespace, console: Console, *, folder_suffix: str, timed: bool
    ) -> None:
        """Read the case, and choose the folder: `--output`, or else CASE-<folder_suffix>.

        `timed` says whether the command solves over a finite horizon, and so needs [time].
        """
        self._console = console
        self._overwrite: bool = options.overwrite
        self.case = read_case(console.comm, options.case, options.set, timed)
        self.folder: Path = options.output or Path(f"{options.case.stem}-{folder_suffix}")

    def staging(self, file_names: Iterable[str]) -> AbstractContextManager[Path]:
        """Open a directory to write in, whose files go to the output folder if all goes well."""
        return output_folder(self._console.comm, self.folder, file_names, self._overwrite)

    def solver_settings(self) -> AbstractContextManager[Settings]:
        """Open the context for computing, with the case's [solver] table and a progress display."""
        options = self.case.solver.model_dump()
        settings = Settings(self._console.comm, callback=self._console.show_progress, **options)
        return solver_context(settings)

    def write_summary(self, staging: Path, summary: JsonObject) -> None:
        """Add the elapsed time and the warnings to a summary in place, and write summary.json."""
        summary["seconds"] = self._console.elapsed_seconds()
        summary["warnings"] = self._console.warnings
        call_on_root(self._console.comm, lambda: write_json(staging / "summary.json", summary))

    def folder_and_time(self, summary: JsonObject) -> str:
        """Return the text that says where the results are, and how long they took."""
        return f"{self.folder} ({summary['seconds']:.1f} s)"

    def fail_on_shortfall(self, shortfall: str | None) -> None:
        """Raise `SolverError` if a result falls short of its tolerance. Its files are kept."""
        if shortfall:
            raise SolverError(f"{shortfall}. The results in {self.folder} are marked so")
