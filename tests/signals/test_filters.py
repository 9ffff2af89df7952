"""Filters given as formulas or as LTI systems, and shaping filters fitted to tabulated PSDs."""

import control
import numpy as np
import pytest
from scipy import signal
from scipy.integrate import quad

import slq_fenicsx as slq
from slq_fenicsx.model.filters import as_filter
from slq_fenicsx.model.psd import as_psd_table, fit_psd
from support import WORLD, unit_mesh

# The points s = iω at which frequency responses are compared.
S = 2j * np.pi * np.geomspace(0.1, 3e3, 60)
# Rows of a frequency in Hz and a one-sided PSD.
PSD_TABLES = [
    [[20, 0.026], [50, 0.16], [800, 0.16], [2000, 0.026]],
    [[5, 5e-5], [12, 1e-2], [100, 1e-2], [200, 1e-3]],
    [[1e6, 1e-20], [3e6, 1e-20]],
]


def butter(order, frequency, kind="low"):
    """Return the response of SciPy's Butterworth filter at the points S."""
    omega = 2 * np.pi * frequency
    zeros, poles, gain = signal.butter(order, omega, kind, analog=True, output="zpk")
    _, response = signal.freqs_zpk(zeros, poles, gain, S.imag)
    return response


def band(frequency, damping):
    """Return the response of a second-order band-pass filter at the points S."""
    omega = 2 * np.pi * frequency
    return 1 / (1 + (S / omega + omega / S) / (2 * damping))


@pytest.mark.parametrize(
    ("definition", "expected", "order"),
    [
        ("lowpass(250, 7)", butter(7, 250), 7),
        ("HIGHPASS(3, 1) * lowpass(120)", butter(1, 3, "high") * butter(2, 120), 3),
        ("bandpass(100, 0.005)^2", band(100, 0.005) ** 2, 4),
        (
            "bandpass(2, 0.08) + 0.3*bandpass(4, 1) - bandpass(2, 0.08)/2",
            band(2, 0.08) / 2 + 0.3 * band(4, 1),
            4,
        ),
        ("1 - bandpass(50, 2)", 1 - band(50, 2), 2),
        ("(s - 3)*(s^2 + 1)/(1 + s/900)^4/s*s", (S - 3) * (S**2 + 1) / (1 + S / 900) ** 4, 4),
        ("-2", -2 + 0 * S, 0),
        (signal.lti([3, 1], [1, 2, 50]), (3 * S + 1) / (S**2 + 2 * S + 50), 2),
        (signal.lti([], [-1, -1], 4), 4 / (S + 1) ** 2, 2),
        (control.tf([1, 0], [1, 7]), S / (S + 7), 1),
        (
            control.ss(control.tf([1e6, 2e6], np.poly([-1e3, -20, -5]))),
            1e6 * (S + 2) / (S + 1e3) / (S + 20) / (S + 5),
            3,
        ),
    ],
)
def test_the_realisation_of_a_filter_has_its_frequency_response(definition, expected, order):
    A, B, C, D = as_filter("filter", definition).realisation
    states = np.linalg.solve(S[:, None, None] * np.eye(order) - A, B[None])
    response = (C @ states + D).ravel()
    np.testing.assert_allclose(response, expected, rtol=1e-8, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("disturbance", "message"),
    [
        ({"filter": "1/(s - 1)"}, "is unstable, with a pole at s = 1"),
        ({"filter": "1/s"}, "is unstable.*write an integrator as"),
        ({"filter": "s^2*lowpass(9, 1)"}, "is improper.*lowpass of order 1"),
        ({"filter": "exp(-s)"}, "not rational.*design.delay"),
        ({"filter": "s^0.5"}, "not rational"),
        ({"filter": "lowpass(s)"}, "not rational"),
        ({"filter": "lowpas(3)"}, "did you mean lowpass"),
        ({"filter": "lowpass(-3)"}, "frequency of lowpass: must be greater than 0"),
        ({"filter": "bandpass(3)"}, "takes a frequency and a damping ratio"),
        ({"filter": "lowpass(3, 20)^2"}, "above the limit of 32"),
        ({"filter": "s^1e9"}, "above the limit"),
        ({"filter": "1/(s - s)"}, "divides by zero"),
        ({"filter": "__import__('os')"}, "has no meaning"),
        ({"filter": control.tf(1, [1, 0.5], 0.1)}, "must be continuous"),
        ({"filter": control.rss(2, 2, 1)}, "one input and one output"),
        ({"rms": 1}, "rms: white noise has no finite RMS"),
        ({"rms": 1, "filter": "highpass(3)"}, "rms: white noise"),
        ({"spectrum": [[1, 1], [2, 0]]}, "row 2.*must be positive"),
        ({"spectrum": [[2, 1], [1, 1]]}, "must be ascending"),
        ({"spectrum": [[1, 1]]}, "two or more rows"),
        ({"spectrum": [[1, 1], [2, 1]], "filter": "1"}, "replaces the filter"),
        ({"kind": "base"}, "takes no place"),
    ],
)
def test_an_invalid_filter_or_spectrum_is_refused(disturbance, message):
    with pytest.raises(slq.InputError, match=message):
        slq.Problem(unit_mesh(1, 2), disturbances=[slq.Disturbance(point=0.5, **disturbance)])


def test_a_name_may_hold_any_space_or_emoji_but_no_line_break():
    slq.Problem(unit_mesh(1, 2), actuators=[slq.Actuator(point=0.5, name="10\u00a0V 👩\u200d🔬")])
    for name in ("a\nb", "a\u2028b", "\u00a0"):
        with pytest.raises(slq.InputError, match="on one line"):
            slq.Problem(unit_mesh(1, 2), actuators=[slq.Actuator(point=0.5, name=name)])


@pytest.mark.parametrize("table", PSD_TABLES)
def test_the_fitted_psd_matches_the_table_within_three_tenths_of_a_decibel(table):
    fit = fit_psd("spectrum", table, WORLD)
    frequencies, densities = np.transpose(table)

    def table_psd(f):
        interpolated = np.exp(np.interp(np.log(f), np.log(frequencies), np.log(densities)))
        tails = np.minimum(1, np.minimum(f / frequencies[0], frequencies[-1] / f)) ** 6
        return interpolated * tails

    grid = np.geomspace(frequencies[0] / 10, 10 * frequencies[-1], 5000)
    fitted_psd = 2 * np.abs(control.ss(*fit.filter.realisation)(2j * np.pi * grid)) ** 2
    error_db = np.abs(10 * np.log10(fitted_psd / table_psd(grid))).max()
    assert error_db <= fit.error_db * 1.01 <= 0.3

    def rms_across(band):
        variance, _ = quad(table_psd, band[0], band[-1], points=frequencies)
        return variance**0.5

    assert fit.table_rms == pytest.approx(rms_across(frequencies), rel=1e-5)
    assert fit.filter.rms() == pytest.approx(rms_across(grid), rel=0.01)


@pytest.mark.slow
def test_a_table_that_is_too_rough_to_fit_gives_a_warning():
    table = np.column_stack([np.arange(1, 61), np.random.default_rng(0).lognormal(size=60)])
    with pytest.warns(slq.SlqWarning, match="is off by up to .* dB, and its RMS is"):
        assert fit_psd("spectrum", table, WORLD).error_db > 0.3


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("20 0.026\n50 0.16\n", "ascii"),
        ("Profile 3 of 2024\r\nHz;g²/Hz\r\n\r\n20;0,026\r\n50;1,6E-1\r\n", "cp1252"),
        ('"PSD","Frequency [Hz]"\n0.026,20\n# ramp\n0.16,50\n', "utf-16"),
        (",0,1\n0,20,0.026\n1,50,0.16\n", "utf-8-sig"),
    ],
)
def test_a_psd_file_is_read_in_common_formats(tmp_path, text, encoding):
    (tmp_path / "psd.csv").write_bytes(text.encode(encoding))
    assert as_psd_table("spectrum", tmp_path / "psd.csv").tolist() == [[20, 0.026], [50, 0.16]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("20,#N/A\n50,1\n80,1\n", "line 1.*not a number"),
        ("Hz,PSD\nn/a,1\n50,1\n80,1\n", "line 2, column 1: 'n/a' is not a number"),
        (",1\n50,1\n80,1\n", "line 1, column 1: a value is missing"),
        ("20,1,2\n50,1,2\n", "has 3 columns"),
        ("Hz\n", "no rows"),
    ],
)
def test_a_malformed_psd_file_is_refused(tmp_path, text, message):
    (tmp_path / "psd.csv").write_text(text)
    with pytest.raises(slq.InputError, match=message):
        as_psd_table("spectrum", tmp_path / "psd.csv")
