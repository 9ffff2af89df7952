"""The names in the figure of the set-up, and the advice after a failure of the renderer."""

import signal
from itertools import combinations

import numpy as np
import pytest
from matplotlib.transforms import Bbox

from slq_fenicsx.figures import setup
from slq_fenicsx.figures.fields import _explain_failure
from slq_fenicsx.figures.saved import SetupPart


def point(kind, name, x, y=0.0):
    return SetupPart(kind, name, np.array([[[x, y, 0.0]]]))


def rectangle(kind, name, left, bottom, right, top):
    corners = [[left, bottom, 0], [right, bottom, 0], [right, top, 0], [left, top, 0]]
    return SetupPart(kind, name, np.array([corners], dtype=float))


PANEL = [
    rectangle("mesh", "", 0, 0, 0.3, 0.2),
    rectangle("actuator", "patch A", 0, 0.07, 0.05, 0.1),
    rectangle("actuator", "patch B", 0, 0.1, 0.05, 0.13),
    point("goal", "the far corner in mm", 0.3, 0.2),
    point("goal", "the far corner in g", 0.3, 0.2),
]
BRIDGE = [
    point("mesh", "", 0),
    point("mesh", "", 36),
    point("absorber", "proof mass", 9),
    point("actuator", "voice coil", 9),
    point("goal", "stroke in m", 9),
    point("disturbance", "walkers", 14),
    point("sensor", "accelerometer", 18),
]


@pytest.mark.parametrize(("parts", "dimension"), [(PANEL, 2), (BRIDGE, 1)])
def test_names_are_inside_the_frame_and_clear_of_each_other_and_of_patches(
    tmp_path, monkeypatch, parts, dimension
):
    figures = []
    monkeypatch.setattr(setup, "save", lambda figure, file: figures.append(figure))
    setup.draw_setup(parts, dimension, tmp_path)
    (figure,) = figures
    figure.draw_without_rendering()
    (axes,) = figure.axes
    texts = {text.get_text(): text for text in (*figure.texts, *axes.texts)}
    names = [texts[part.name].get_window_extent() for part in parts if part.name]
    patches = [
        Bbox(axes.transData.transform(part.corners[0, ::2, :2]))
        for part in parts
        if part.name and part.is_rectangle
    ]
    for name in names:
        assert all(axes.bbox.contains(*corner) for corner in name.corners())
        assert name.count_overlaps(patches) == 0
    for first, second in combinations(names, 2):
        assert not first.padded(5, 0).overlaps(second)


@pytest.mark.parametrize(
    ("status", "message", "lacks_opengl"),
    [
        (1, "ModuleNotFoundError: No module named 'matplotlib'", False),
        (1, "PermissionError: '/var/lib/run/fields.png'", False),
        (1, "ImportError: libEGL.so.1: cannot open shared object file", True),
        (-signal.SIGSEGV, "", True),
        (-signal.SIGKILL, "", False),
    ],
)
def test_only_a_lack_of_opengl_gets_the_advice_to_install_it(status, message, lacks_opengl):
    explanation = _explain_failure(status, message)
    assert message in explanation
    assert ("libosmesa6" in explanation) == lacks_opengl
