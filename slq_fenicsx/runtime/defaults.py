"""The defaults that the Python API, the case file and the command line share."""

#: `solver.method`, `solver.projection` and `solver.modes`: the package chooses.
AUTOMATIC = "auto"
#: `solver.tolerance`: the relative error aimed at in control and state.
TOLERANCE = 1e-6
#: `design.peak`: the bound on the peak sensitivity Mₛ. It ensures a gain margin of Mₛ/(Mₛ − 1).
PEAK_SENSITIVITY = 2.0
#: `design.uncertainty`: the relative error allowed in all natural frequencies.
UNCERTAINTY = 0.05
#: How many natural modes `modes` finds.
MODE_COUNT = 10
#: Monte Carlo paths for statistics that have no exact formula.
STATISTICS_PATHS = 1000
