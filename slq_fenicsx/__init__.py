"""Optimal control of the stochastic wave equation with FEniCSx.

A `Problem` states a linear-quadratic control problem for a membrane, beam or plate on a mesh, and
a `Plant` states one by its matrices. Five functions work on them:

    solve      the optimal control over a finite horizon, or the cost of a given controller
    modes      natural frequencies and mode shapes
    response   the stationary RMS and spectra without control (random vibration)
    design     a time-invariant controller of low order (fixed-order H₂ synthesis)
    place      positions for actuators and sensors

Units are the user's own. "Hz" stands for cycles per unit of the user's time.

The names in `__all__` are the whole public interface. The modules behind them may change.
"""

import importlib as _importlib
import typing as _typing

from slq_fenicsx.runtime.dependencies import import_fenicsx as _import_fenicsx

# This must precede every other import of MPI, DOLFINx or PETSc.
_import_fenicsx()

# ruff: noqa: E402
from slq_fenicsx.api.modes import Modes, modes
from slq_fenicsx.api.records import History, Moments, Path, SampledCost, Samples, Statistics
from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.run import solve
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.meshing.reading import read_mesh
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.mounts import Attachment, Patch, Support
from slq_fenicsx.model.plant import Plant
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.model.structures import Beam, Plate
from slq_fenicsx.output.paraview import write_paraview
from slq_fenicsx.runtime.errors import InputError, NotConverged, SlqError, SlqWarning, SolverError
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.studies.taylor import taylor_test
from slq_fenicsx.version import __version__

if _typing.TYPE_CHECKING:
    from slq_fenicsx.api.design.result import Design
    from slq_fenicsx.api.design.run import design
    from slq_fenicsx.api.place.finder import CostMap
    from slq_fenicsx.api.place.run import Placement, place
    from slq_fenicsx.api.response import Response, response
    from slq_fenicsx.synthesis.analysis.spectra import Spectra

# The module of each name that is imported on first use, since start-up is most of a small solve.
_LAZY_IMPORTS = {
    "Design": "api.design.result",
    "design": "api.design.run",
    "CostMap": "api.place.finder",
    "Placement": "api.place.run",
    "place": "api.place.run",
    "Response": "api.response",
    "response": "api.response",
    "Spectra": "synthesis.analysis.spectra",
}

__all__ = [
    "Actuator",
    "Attachment",
    "Beam",
    "Controller",
    "CostMap",
    "Design",
    "Disturbance",
    "Goal",
    "History",
    "InputError",
    "Modes",
    "Moments",
    "NotConverged",
    "Patch",
    "Path",
    "Placement",
    "Plant",
    "Plate",
    "Problem",
    "Progress",
    "Response",
    "SampledCost",
    "Samples",
    "Sensor",
    "SlqError",
    "SlqWarning",
    "Solution",
    "SolverError",
    "Spectra",
    "StationaryController",
    "Statistics",
    "Support",
    "Tag",
    "__version__",
    "design",
    "modes",
    "place",
    "read_mesh",
    "response",
    "solve",
    "taylor_test",
    "write_paraview",
]


def __getattr__(name: str) -> _typing.Any:
    """Import a lazily loaded public name."""
    if name not in _LAZY_IMPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f"{__name__}.{_LAZY_IMPORTS[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    """List the names of the package, including those not yet imported."""
    return sorted({*globals(), *__all__})
