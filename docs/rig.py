"""Draw the README's rig.png: the PSD of the panel's acceleration, without and with control.

Run this in the folder where the tutorial has written rig-design/.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

spectra = np.genfromtxt("rig-design/spectra.csv", delimiter=",", names=True)
figure = Figure((7.5, 3.0), layout="constrained")
axes = figure.subplots()
axes.loglog(
    spectra["frequency"], spectra["uncontrolled_goal_1"], color="0.45", label="without control"
)
axes.loglog(spectra["frequency"], spectra["goal_1"], label="with control")
axes.set(xlim=(4, 400), ylim=(1e-6, 2), xlabel="Frequency (Hz)", ylabel="PSD (g²/Hz)")
axes.set_title("Acceleration of the panel's corner")
axes.grid(alpha=0.3)
axes.legend(loc="upper right")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
