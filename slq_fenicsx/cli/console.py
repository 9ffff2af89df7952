"""The terminal output of a command: results, progress and warnings. Only rank 0 prints."""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from slq_fenicsx.runtime.errors import NotConverged, SlqWarning
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.solvers.settings import Progress

#: A table of two columns: the text of each row, by its label.
type Rows = dict[str, str]

# A shorter run shows no progress, and does not import tqdm.
_SECONDS_BEFORE_PROGRESS = 2.0
# A few redraws in a second look smooth, and take little time.
_SECONDS_BETWEEN_REDRAWS = 0.2
# Lines of progress in a log are at least this far apart.
_MIN_SECONDS_BETWEEN_LINES = 10.0
# They are also this fraction of the elapsed time apart, so that a long run has a short log.
_LINE_INTERVAL_FRACTION = 0.25


class Console:
    """The terminal of one command. Results go to standard output, and the rest to standard error.

    Attributes:
        comm: The ranks that run the command.
        warnings: The distinct warnings so far, for the summary.
    """

    def __init__(self, comm: Comm, quiet: bool) -> None:
        self.comm = comm
        self.warnings: list[str] = []
        self._start_time = time.perf_counter()
        self._is_root = comm.rank == 0
        self._is_silent = quiet or not self._is_root
        self._bar: Any = None
        self._bar_stage = ""
        self._next_line_seconds = _MIN_SECONDS_BETWEEN_LINES

    def elapsed_seconds(self) -> float:
        """Return the wall-clock time since the command started."""
        return time.perf_counter() - self._start_time

    def print(self, text: str) -> None:
        """Print a result, unless the command is quiet."""
        self._close_bar()
        if self._is_silent:
            return
        try:
            print(text, flush=True)
        except BrokenPipeError:
            # A reader such as `head` has closed the pipe, which is no failure of the run.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def print_rows(self, rows: Rows) -> None:
        """Print labels and their texts in two left-aligned columns."""
        width = max(len(label) for label in rows)
        self.print("\n".join(f"{label:<{width}}  {text}" for label, text in rows.items()))

    def print_table(self, table: list[list[str]]) -> None:
        """Print rows of cells in right-aligned columns."""
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = []
        for row in table:
            cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
            lines.append("  ".join(cells))
        self.print("\n".join(lines))

    def show_progress(self, progress: Progress) -> None:
        """Show progress as a bar on a terminal, and as an occasional line elsewhere."""
        if self._is_silent or self.elapsed_seconds() <= _SECONDS_BEFORE_PROGRESS:
            return
        # Under mpirun, standard error is a pipe even if it ends on a terminal.
        if sys.stderr.isatty():
            self._update_bar(progress)
        else:
            self._log_progress(progress)

    def _update_bar(self, progress: Progress) -> None:
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(leave=False, mininterval=_SECONDS_BETWEEN_REDRAWS, miniters=0)
        if progress.stage != self._bar_stage or progress.done < self._bar.n:
            self._restart_bar(progress.stage)
        self._bar.total = progress.total
        error = "" if progress.error is None else f"error {progress.error:.1e}"
        self._bar.set_postfix_str(error, refresh=False)
        self._bar.update(progress.done - self._bar.n)

    def _restart_bar(self, stage: str) -> None:
        # tqdm's own `reset` would redraw at once, however short the stages are.
        self._bar_stage = stage
        self._bar.start_t = time.time()
        self._bar.n = 0
        self._bar.last_print_n = 0
        self._bar.set_description_str(stage, refresh=False)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._bar_stage = ""

    def _log_progress(self, progress: Progress) -> None:
        seconds = self.elapsed_seconds()
        if seconds < self._next_line_seconds:
            return
        interval = max(_MIN_SECONDS_BETWEEN_LINES, _LINE_INTERVAL_FRACTION * seconds)
        self._next_line_seconds = seconds + interval
        line = f"{seconds:.0f} s: {progress.stage} {progress.done}"
        if progress.total:
            line += f" of {progress.total}"
        if progress.error is not None:
            line += f", error {progress.error:.1e}"
        print(line, file=sys.stderr, flush=True)

    @contextmanager
    def capture_warnings(self) -> Iterator[None]:
        """Take over the display of warnings during a command, and clear any bar at its end."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", SlqWarning)
            warnings.showwarning = self._show_warning  # type: ignore[assignment]
            try:
                yield
            finally:
                self._close_bar()

    def _show_warning(self, message: Warning | str, category: type[Warning], *_: object) -> None:
        """Print a warning once, even if the command is quiet, and keep it for the summary."""
        # A result that is not converged ends the command with an error, which reports it.
        if category is NotConverged or str(message) in self.warnings:
            return
        self._close_bar()
        self.warnings.append(str(message))
        if self._is_root:
            print(f"warning: {message}", file=sys.stderr, flush=True)
