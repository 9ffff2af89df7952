"""Draws the README's rig.png. Run it where the tutorial has left rig-design."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

table = np.genfromtxt("rig-design/spectra.csv", delimiter=",", names=True)
figure = Figure((7.5, 3.0), layout="constrained")
axes = figure.subplots()
axes.loglog(table["frequency"], table["uncontrolled_goal_1"], "0.45", label="without control")
axes.loglog(table["frequency"], table["goal_1"], label="with control")
axes.set(xlim=(4, 400), ylim=(1e-6, 2), xlabel="Hz", ylabel="g²/Hz")
axes.set_title("Acceleration of the panel's corner")
axes.grid(alpha=0.3)
axes.legend(loc="upper right")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
