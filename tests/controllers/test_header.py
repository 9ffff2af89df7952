"""The C header of a time-invariant controller, compiled and run."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest
from scipy import signal
from scipy.linalg import expm

import slq_fenicsx as slq
from reference_plant import ReferencePlant, supported_beam
from support import ROOT, assert_close

WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wdouble-promotion"]
STRICT_FLAGS = [*WARNINGS, "-Werror", "-O2"]
COMPILERS = [["gcc", "-xc", "-std=c99"], ["g++", "-xc++", "-std=c++11"]]
# A wrapper that runs the controller over many samples, to be called through ctypes.
RUNNER_SOURCE = """
#include "controller.h"
static slq_controller controller;
void reset(void) { slq_reset(&controller); }
void run(int samples, const double *readings, double *controls) {
    for (int n = 0; n < samples; n++) {
        slq_real y[SLQ_SENSORS], u[SLQ_ACTUATORS];
        for (int j = 0; j < SLQ_SENSORS; j++) y[j] = (slq_real)*readings++;
        slq_step(&controller, y, u);
        for (int i = 0; i < SLQ_ACTUATORS; i++) *controls++ = (double)u[i];
    }
}
"""


def compile_controller(controller, folder, *flags):
    """Compile a controller's header into a function that keeps its state between calls.

    The function maps readings of shape (samples, q) to controls of shape (samples, p).
    """
    controller.save_c(folder / "controller.h")
    (folder / "run.c").write_text(RUNNER_SOURCE)
    library = folder / f"run{len(flags)}.so"
    options = ["-std=c99", *STRICT_FLAGS, *flags, "-shared", "-fPIC", "-nostdlib"]
    subprocess.run(["gcc", *options, "run.c", "-o", library], cwd=folder, check=True)
    code = ctypes.CDLL(library)
    code.reset()

    def run(readings):
        readings = np.array(readings, dtype=float, ndmin=2)
        controls = np.empty((len(readings), len(controller.C)))
        code.run(len(readings), readings.ctypes, controls.ctypes)
        return controls

    return run


def siso_controller(A, B, C, D, tau=1e-3, name="a", **options):
    """Build a controller whose only actuator and only sensor have the same name."""
    return slq.StationaryController(A, B, C, D, tau, [name], [name], ["velocity"], **options)


@pytest.mark.slow
def test_the_closed_loop_is_accurate_in_single_precision_at_a_very_short_sample_time(tmp_path):
    matrices, at = supported_beam(2, 0.01)
    reference = ReferencePlant(
        *matrices,
        [{"vector": at(0.3)}],
        [{"vector": at(0.6)}],
        [{"vector": at(0.4), "noise": 1e-6}],
        [{"vector": at(0.5)}],
        1e-6,
    )
    controller = slq.design(reference.plant(), order=2, sample_time=1e-5, delay=1).controller
    A, B, _, C, Z = reference.first_order_system()
    # The zero-order hold discretisation: xₙ₊₁ = transition · (xₙ, uₙ).
    augmented = np.pad(np.hstack([A, B]), ((0, 1), (0, 0)))
    transition = expm(controller.tau * augmented)[:4]

    def ring_down(step):
        """Return the performance output of a free decay, with one sample of delay."""
        x = np.array([1e-3, 1e-4, 0, 0])
        delayed_control = 0.0
        outputs = []
        for _ in range(20_000):
            control = step(C @ x).item()
            x = transition @ [*x, delayed_control]
            delayed_control = control
            outputs.append((Z @ x).item())
        return np.array(outputs)

    exact = ring_down(controller.step)
    assert_close(ring_down(compile_controller(controller, tmp_path)), exact, 1e-4)
    uncontrolled = ring_down(lambda y: 0 * y)
    tail = slice(-6300, None)
    assert np.abs(exact[tail]).max() < 0.5 * np.abs(uncontrolled[tail]).max()


def test_a_companion_form_survives_single_precision(tmp_path):
    continuous = ([4e9], np.polymul([1, 20, 1e4], [1, 300, 4e5]))
    numerator, denominator, _ = signal.cont2discrete(continuous, 1e-4, "bilinear")
    controller = siso_controller(*signal.tf2ss(numerator, denominator), tau=1e-4)
    readings = np.random.default_rng(0).normal(size=(3000, 1))
    expected = [controller.step(y) for y in readings]
    assert_close(compile_controller(controller, tmp_path)(readings), expected, 1e-4)
    assert_close(compile_controller(controller, tmp_path, "-DSLQ_DOUBLE")(readings), expected, 1e-6)


def test_the_code_saturates_and_survives_readings_that_are_not_finite(tmp_path):
    siso_controller(0.5, 1, 4, 1, saturation=5).save(tmp_path / "k.mat")
    run = compile_controller(slq.Controller.load(tmp_path / "k.mat"), tmp_path)
    # The last reading but one causes an overflow, which resets the state.
    readings = [1, np.nan, np.inf, 0, 9, -40, 3e38, 1]
    assert run(np.c_[readings]).ravel().tolist() == [1, 0, 0, 4, 5, -3, 0, 1]


@pytest.mark.parametrize("compiler", COMPILERS)
def test_two_controllers_with_awkward_names_compile_in_one_program(tmp_path, compiler):
    awkward_name = '*/ #error "x" /* ??/ \\ ü \u202e $p'
    siso_controller(0.5, 1, 1, 2, name=awkward_name, delay=3).save_c(tmp_path / "a.h")
    siso_controller([], [], [], 7).save_c(tmp_path / "b.h", prefix="other")
    (tmp_path / "main.c").write_text("""#include "a.h"
#include "b.h"
#include "a.h"
int main(void) {
    slq_controller a; other_controller b; slq_real y = 1, u; other_real v;
    slq_reset(&a); other_reset(&b); slq_step(&a, &y, &u); other_step(&b, &u, &v);
    return (int)v + 10 * SLQ_DELAY + (OTHER_SAMPLE_TIME == 1e-3);
}
""")
    subprocess.run([*compiler, *STRICT_FLAGS, "main.c"], cwd=tmp_path, check=True)
    # The control is 1 · 2 · 7, the delay adds 10 · 3, and the matching sample time adds 1.
    assert subprocess.run([tmp_path / "a.out"], check=False).returncode == 45
    opening_comment, _, _ = (tmp_path / "a.h").read_text().partition("*/")
    assert "ü" in opening_comment


@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
def test_the_code_links_for_a_cortex_m_without_any_library(tmp_path):
    siso_controller(0.5 * np.eye(6), np.ones(6), np.ones(6), 0).save_c(tmp_path / "controller.h")
    (tmp_path / "board.c").write_text(
        '#include "controller.h"\n'
        "void step(slq_controller *c, const float *y, float *u) { slq_step(c, y, u); }\n"
    )
    flags = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-ffreestanding", "-nostdlib", "-Wl,-e,step"]
    subprocess.run(
        ["arm-none-eabi-gcc", "-std=c99", *STRICT_FLAGS, *flags, "board.c"],
        cwd=tmp_path,
        check=True,
    )
    assert (tmp_path / "a.out").stat().st_size


def test_a_significant_rounding_error_gives_a_warning(tmp_path):
    """Two large gains nearly cancel, so single precision loses their difference."""
    controller = siso_controller(np.diag([0.9, 0.9]), [1, 1], [1e6 - 0.3, -1e6], 0)
    with pytest.warns(slq.SlqWarning, match="single precision changes the controller's response"):
        controller.save_c(tmp_path / "k.h")
    matrices, at = supported_beam(2, 0.01)
    sensor = {"vector": at(0.3), "noise": 1e-4, "quantity": "velocity"}
    reference = ReferencePlant(
        *matrices,
        [{"vector": at(0.3), "name": "a"}],
        [{"vector": at(0.6)}],
        [sensor],
        [{"vector": at(0.5)}],
        1e-8,
    )
    with pytest.warns(slq.SlqWarning) as caught:
        slq.design(reference.plant(), controller=controller)
    messages = [str(warning.message) for warning in caught]
    assert any("in the C code, single precision changes the cost" in text for text in messages)


@pytest.mark.parametrize(
    ("tau", "prefix", "message"), [(0, "slq", "continuous"), (1, "2 x", "prefix")]
)
def test_continuous_time_and_an_invalid_prefix_are_rejected(tmp_path, tau, prefix, message):
    with pytest.raises(slq.InputError, match=message):
        siso_controller(-0.5, 1, 1, 0, tau).save_c(tmp_path / "k.h", prefix)
    assert not list(tmp_path.iterdir())


def compiler_errors(folder, source, *flags, compiler=COMPILERS[0]):
    """Return what a compiler has against a program that includes headers from a folder."""
    command = [*compiler, *STRICT_FLAGS, *flags, "-fsyntax-only", "-I", folder, "-"]
    return subprocess.run(command, input=source, capture_output=True, text=True, check=False).stderr


def random_controller(order, p, q, **options):
    rng = np.random.default_rng(order)
    A = 0.1 * rng.normal(size=(order, order))
    B, C, D = (rng.normal(size=shape) for shape in ((order, q), (p, order), (p, q)))
    actuators = [f"u{k}" for k in range(p)]
    sensors = [f"y{k}" for k in range(q)]
    return slq.StationaryController(A, B, C, D, 1e-3, actuators, sensors, ["any"] * q, **options)


@pytest.mark.parametrize("compiler", COMPILERS)
@pytest.mark.parametrize("flags", [[], ["-DSLQ_DOUBLE", "-DGAIN_DOUBLE", "-DLARGE_DOUBLE"]])
def test_all_shapes_and_the_example_compile_under_strict_flags(tmp_path, compiler, flags):
    random_controller(4, 2, 2, saturation=[0.1, np.inf]).save_c(tmp_path / "controller.h")
    random_controller(0, 3, 1, saturation=1e300).save_c(tmp_path / "gain.h", "gain")
    random_controller(12, 1, 5, delay=2).save_c(tmp_path / "large.h", "large")
    example = (ROOT / "slq_fenicsx/examples/rig.c").read_text()
    source = f'#include "gain.h"\n#include "large.h"\n{example}'
    assert compiler_errors(tmp_path, source, *flags, compiler=compiler) == ""


@pytest.mark.parametrize(
    "short_double", [["-Ddouble=float"], ["-U__SIZEOF_DOUBLE__", "-D__SIZEOF_DOUBLE__=4"]]
)
def test_double_precision_is_refused_where_a_double_has_four_bytes(tmp_path, short_double):
    siso_controller(0.5, 1, 1, 2).save_c(tmp_path / "controller.h")
    source = '#include "controller.h"\n'
    assert compiler_errors(tmp_path, source, *short_double) == ""
    errors = compiler_errors(tmp_path, source, "-DSLQ_DOUBLE", *short_double)
    assert "needs a double of 64 bits" in errors.replace("_", " ")


@pytest.mark.parametrize(
    ("B", "C", "D", "saturation", "number"),
    [
        (0, 0, 1e39, np.inf, r"coefficient 1e\+39"),
        (1e300, 1, 0, np.inf, r"coefficient 1e\+150"),
        (1e50, 1, 0, np.inf, r"gain 2e\+50"),
        (0, 0, 1e-42, np.inf, "coefficient 1e-42"),
        (1e-300, 1, 0, np.inf, "coefficient 1e-150"),
        (1e-50, 1, 0, np.inf, "gain 2e-50"),
        (1, 1, 0, 1e-50, "saturation 1e-50"),
    ],
)
def test_numbers_beyond_a_float_get_a_warning(tmp_path, B, C, D, saturation, number):
    controller = siso_controller(0.5, B, C, D, saturation=saturation)
    with pytest.warns(slq.SlqWarning, match=f"{number} is beyond the range of a float"):
        run = compile_controller(controller, tmp_path, "-DSLQ_DOUBLE")
    assert_close(run([[1], [1]]), [controller.step([1]), controller.step([1])], 1e-14)


def test_a_coefficient_that_overflows_stops_a_build_in_single_precision(tmp_path):
    with pytest.warns(slq.SlqWarning, match="beyond the range"):
        siso_controller([], [], [], 1e39).save_c(tmp_path / "controller.h")
    assert "too large for a float" in compiler_errors(tmp_path, '#include "controller.h"\n')


def test_a_harmless_underflow_and_units_that_cancel_get_no_warning(tmp_path):
    controller = siso_controller([[0.5, 1e-60], [0, 0.2]], [1e-45, 1e-45], [1e45, 1e45], 0)
    assert_close(compile_controller(controller, tmp_path)([[1], [0], [0]]), [[0], [2], [0.7]], 1e-6)
