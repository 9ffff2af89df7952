"""controller.h, compiled and run."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

import slq_fenicsx as slq
from support import assert_close
from whole import Whole, supported_beam

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror", "-O2"]
RUNNER = """
#include "controller.h"
static slq_controller controller;
void reset(void) { slq_reset(&controller); }
void run(int samples, const double *readings, double *controls) {
    for (int n = 0; n < samples; n++) {
        slq_real y[SLQ_SENSORS], u[SLQ_ACTUATORS];
        for (int j = 0; j < SLQ_SENSORS; j++) y[j] = (slq_real)*readings++;
        slq_step(&controller, y, u);
        for (int i = 0; i < SLQ_ACTUATORS; i++) *controls++ = u[i];
    }
}
"""


def compiled(controller, folder, *flags):
    """Returns a function from rows of readings to rows of controls, which keeps its state."""
    controller.save_c(folder / "controller.h")
    (folder / "run.c").write_text(RUNNER)
    library = folder / f"run{len(flags)}.so"
    subprocess.run(
        [
            "gcc",
            "-std=c99",
            *STRICT,
            *flags,
            "-shared",
            "-fPIC",
            "-nostdlib",
            "run.c",
            "-o",
            library,
        ],
        cwd=folder,
        check=True,
    )
    (code := ctypes.CDLL(library)).reset()

    def run(readings):
        readings = np.array(readings, dtype=float, ndmin=2)
        controls = np.empty((len(readings), len(controller.C)))
        code.run(len(readings), readings.ctypes, controls.ctypes)
        return controls

    return run


def given(A, B, C, D, tau=1e-3, name="a", **more):
    return slq.StationaryController(A, B, C, D, tau, [name], [name], ["velocity"], **more)


def test_a_loop_closed_through_it_in_single_precision_at_thousands_of_samples_a_period(tmp_path):
    matrices, at = supported_beam(2, 0.01)
    whole = Whole(
        *matrices,
        [{"vector": at(0.3)}],
        [{"vector": at(0.6)}],
        [{"vector": at(0.4), "noise": 1e-6}],
        [{"vector": at(0.5)}],
        1e-6,
    )
    k = slq.design(whole.plant(), order=2, sample_time=1e-5, delay=1).controller
    A, B, _, C, Z = whole.connected()
    flow = expm(k.tau * np.pad(np.hstack([A, B]), ((0, 1), (0, 0))))[:4]

    def ring_down(step):
        x = np.array([1e-3, 1e-4, 0, 0])
        waiting = 0.0
        seen = []
        for _ in range(20_000):
            x, waiting = flow @ [*x, waiting], step(C @ x).item()
            seen.append((Z @ x).item())
        return np.array(seen)

    exact = ring_down(k.step)
    assert_close(ring_down(compiled(k, tmp_path)), exact, 1e-4)
    assert np.abs(exact[-6300:]).max() < 0.5 * np.abs(ring_down(lambda y: 0 * y)[-6300:]).max()


def test_a_companion_form_survives_single_precision(tmp_path):
    bottom = np.polymul([1, 20, 1e4], [1, 300, 4e5])
    k = given(*signal.tf2ss(*signal.cont2discrete(([4e9], bottom), 1e-4, "bilinear")[:2]), 1e-4)
    readings = np.random.default_rng(0).normal(size=(3000, 1))
    right = [k.step(y) for y in readings]
    assert_close(compiled(k, tmp_path)(readings), right, 1e-4)
    assert_close(compiled(k, tmp_path, "-DSLQ_DOUBLE")(readings), right, 1e-6)


def test_it_clips_and_survives_readings_that_are_not_finite(tmp_path):
    given(0.5, 1, 4, 1, saturation=5).save(tmp_path / "k.mat")
    run = compiled(slq.Controller.load(tmp_path / "k.mat"), tmp_path)
    # The last but one overflows the state, which then starts again.
    readings = [1, np.nan, np.inf, 0, 9, -40, 3e38, 1]
    assert run(np.c_[readings]).ravel().tolist() == [1, 0, 0, 4, 5, -3, 0, 1]


@pytest.mark.parametrize("compiler", [["gcc", "-std=c99"], ["g++", "-xc++", "-std=c++11"]])
def test_two_controllers_and_any_names_live_in_one_program(tmp_path, compiler):
    given(0.5, 1, 1, 2, name='*/ #error "x" /* ??/ \\ ü \u202e $p', delay=3).save_c(
        tmp_path / "a.h"
    )
    given([], [], [], 7).save_c(tmp_path / "b.h", prefix="other")
    (tmp_path / "main.c").write_text("""#include "a.h"
#include "b.h"
#include "a.h"
int main(void) {
    slq_controller a; other_controller b; slq_real y = 1, u; other_real v;
    slq_reset(&a); other_reset(&b); slq_step(&a, &y, &u); other_step(&b, &u, &v);
    return (int)v + 10 * SLQ_DELAY + (OTHER_SAMPLE_TIME == 1e-3);
}
""")
    subprocess.run([*compiler, *STRICT, "main.c"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 45
    assert "ü" in (tmp_path / "a.h").read_text().partition("*/")[0]


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
def test_for_a_cortex_m_it_needs_no_library(tmp_path):
    given(0.5 * np.eye(6), np.ones(6), np.ones(6), 0).save_c(tmp_path / "controller.h")
    (tmp_path / "board.c").write_text(
        '#include "controller.h"\n'
        "void step(slq_controller *c, const float *y, float *u) { slq_step(c, y, u); }\n"
    )
    flags = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-ffreestanding", "-nostdlib", "-Wl,-e,step"]
    subprocess.run(
        ["arm-none-eabi-gcc", "-std=c99", *STRICT, *flags, "board.c"], cwd=tmp_path, check=True
    )
    assert (tmp_path / "a.out").stat().st_size


def test_rounding_that_matters_is_warned_of(tmp_path):
    """Two large gains all but cancel."""
    k = given(np.diag([0.9, 0.9]), [1, 1], [1e6 - 0.3, -1e6], 0)
    with pytest.warns(slq.SlqWarning, match="single precision changes the controller's response"):
        k.save_c(tmp_path / "k.h")
    matrices, at = supported_beam(2, 0.01)
    sensor = {"vector": at(0.3), "noise": 1e-4, "quantity": "velocity"}
    whole = Whole(
        *matrices,
        [{"vector": at(0.3), "name": "a"}],
        [{"vector": at(0.6)}],
        [sensor],
        [{"vector": at(0.5)}],
        1e-8,
    )
    with pytest.warns(slq.SlqWarning) as said:
        slq.design(whole.plant(), controller=k)
    assert any("in the C code, single precision changes the cost" in str(w.message) for w in said)


@pytest.mark.parametrize(
    ("tau", "prefix", "message"), [(0, "slq", "continuous"), (1, "2 x", "prefix")]
)
def test_refusals(tmp_path, tau, prefix, message):
    with pytest.raises(slq.InputError, match=message):
        given(-0.5, 1, 1, 0, tau).save_c(tmp_path / "k.h", prefix)
    assert not list(tmp_path.iterdir())
