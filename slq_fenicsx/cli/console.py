"""What the command prints. Only rank 0 does."""

import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from slq_fenicsx.runtime.errors import NotConverged, SlqWarning
from slq_fenicsx.runtime.parallel import Comm, on_root
from slq_fenicsx.solvers.settings import Progress

_SECONDS_BEFORE_PROGRESS = 2.0
_SECONDS_BETWEEN_LINES = 10.0


class Console:
    def __init__(self, comm: Comm, quiet: bool) -> None:
        self.comm = comm
        self.started = time.perf_counter()
        self._speaks = comm.rank == 0
        self._quiet = quiet
        self.warnings: list[str] = []
        self._bar: Any = None
        self._stage = ""
        self._next_line = _SECONDS_BETWEEN_LINES

    def say(self, text: str) -> None:
        self._close_bar()
        if self._speaks and not self._quiet:
            try:
                print(text, flush=True)
            except BrokenPipeError:
                # The reader has had enough, which is no failure of the run.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def table(self, rows: Mapping[str, object]) -> None:
        width = max(map(len, rows))
        self.say("\n".join(f"{name:<{width}}  {v}" for name, v in rows.items() if v is not None))

    def seal(self, folder: Path, facts: dict[str, Any]) -> None:
        """Add the time and the warnings to a summary, and write it."""
        from slq_fenicsx.output.record import write_json

        facts |= {"seconds": time.perf_counter() - self.started, "warnings": self.warnings}
        on_root(self.comm, lambda: write_json(folder / "summary.json", facts))

    def columns(self, rows: list[list[str]]) -> None:
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        self.say("\n".join("  ".join(map(str.rjust, row, widths)) for row in rows))

    def progress(self, progress: Progress) -> None:
        late = time.perf_counter() - self.started > _SECONDS_BEFORE_PROGRESS
        if not self._speaks or self._quiet or not late:
            return
        if not sys.stderr.isatty():
            self._now_and_then(progress)
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(leave=False, mininterval=0.2, miniters=0)
        if progress.stage != self._stage or progress.done < self._bar.n:
            # Not tqdm's reset, which redraws at once, however short the stages are.
            self._stage = progress.stage
            self._bar.start_t = time.time()
            self._bar.n = self._bar.last_print_n = 0
            self._bar.set_description_str(progress.stage, refresh=False)
        self._bar.total = progress.total
        error = "" if progress.error is None else f"error {progress.error:.1e}"
        self._bar.set_postfix_str(error, refresh=False)
        self._bar.update(progress.done - self._bar.n)

    def _now_and_then(self, progress: Progress) -> None:
        """For a log, and under mpirun, where standard error is a pipe."""
        if (seconds := time.perf_counter() - self.started) >= self._next_line:
            self._next_line = seconds + max(_SECONDS_BETWEEN_LINES, seconds / 4)
            done = f"{progress.done}" + (f" of {progress.total}" if progress.total else "")
            error = "" if progress.error is None else f", error {progress.error:.1e}"
            print(f"{seconds:.0f} s: {progress.stage} {done}{error}", file=sys.stderr, flush=True)

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
        self._stage = ""

    @contextmanager
    def open(self) -> Iterator[None]:
        """Print each warning once, also when quiet, and keep it for the record."""

        def show(message: Warning | str, category: type[Warning], *_: object) -> None:
            # Missing the tolerance ends the command, and is reported then.
            if category is NotConverged or str(message) in self.warnings:
                return
            self._close_bar()
            self.warnings.append(str(message))
            if self._speaks:
                print(f"warning: {message}", file=sys.stderr, flush=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", SlqWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                yield
            finally:
                self._close_bar()
