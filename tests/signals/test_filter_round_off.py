"""Filters whose zeros and poles are sensitive to round-off, against their direct evaluation."""

import control
import numpy as np
import pytest
from scipy import signal

import slq_fenicsx as slq
from slq_fenicsx.model.filters import as_filter


def band(s, frequency, damping):
    """Return the response of a second-order band-pass filter at the points s."""
    omega = 2 * np.pi * frequency
    return 1 / (1 + (s / omega + omega / s) / (2 * damping))


def band_systems(tones, damping):
    """Return a band-pass transfer function of python-control for each frequency."""
    return [
        control.tf([2 * damping * omega, 0], [1, 2 * damping * omega, omega**2])
        for omega in 2 * np.pi * tones
    ]


def assert_response(transfer, s, expected):
    response = transfer.realisation.response(s).ravel()
    np.testing.assert_allclose(response, expected, rtol=1e-6, atol=1e-9 * np.abs(expected).max())


def rotated(zeros, poles, gain, omega):
    """Return A, B, C and D in a random basis, for roots in units of omega."""
    A, B, C, D = signal.zpk2ss(zeros, poles, gain)
    rotation, _ = np.linalg.qr(np.random.default_rng(len(A)).normal(size=A.shape))
    return omega * rotation.T @ A @ rotation, omega * rotation.T @ B, C @ rotation, D


@pytest.mark.parametrize(
    ("first", "spacing", "count", "damping"),
    [(975, 5, 11, 1e-3), (1e-3, 1e-7, 16, 1e-5), (1e6, 1e4, 8, 0.05), (50, 50, 16, 1e-4)],
)
def test_a_sum_of_close_tones_keeps_every_tone(first, spacing, count, damping):
    tones = first + spacing * np.arange(count)
    s = 2j * np.pi * np.concatenate([tones, tones + spacing / 2, np.geomspace(0.1, 10, 9) * first])
    expected = sum(band(s, tone, damping) for tone in tones)
    formula = " + ".join(f"bandpass({tone}, {damping})" for tone in tones)
    assert_response(as_filter("filter", formula), s, expected)
    assert_response(as_filter("filter", f"1 - ({formula})"), s, 1 - expected)
    in_parallel = control.parallel(*map(control.ss, band_systems(tones, damping)))
    assert_response(as_filter("filter", in_parallel), s, expected)


def test_polynomials_that_have_lost_their_tones_are_refused():
    tones = 975 + 5 * np.arange(11)
    system = control.parallel(*band_systems(tones, 1e-3))
    terms = (f"{c}*s^{power}" for power, c in enumerate(system.den[0][0][::-1]))
    for given in (system, f"1/({' + '.join(terms)})"):
        with pytest.raises(slq.InputError, match="filter: is lost to round-off"):
            as_filter("filter", given)


@pytest.mark.parametrize("order", [2, 3, 5])
@pytest.mark.parametrize("omega", [1e-2, 1e3])
def test_round_off_in_place_of_a_zero_coefficient_makes_no_zero(order, omega):
    zeros, poles, gain = signal.butter(order, 1, analog=True, output="zpk")
    s = 1j * omega * np.geomspace(0.01, 30, 20)
    _, expected = signal.freqs_zpk(zeros, poles, gain, s.imag / omega)
    A, B, C, D = signal.zpk2ss(zeros, poles, gain)
    numerator, denominator = signal.butter(order, omega, analog=True)
    for system in (
        signal.StateSpace(*rotated(zeros, poles, gain, omega)),
        control.ss(omega * A, omega * B, C + 1e-17, D + 1e-17),
        control.tf(np.append(1e-15 * denominator[:-1], numerator), denominator),
    ):
        transfer = as_filter("filter", system)
        assert transfer.relative_degree == order
        assert_response(transfer, s, expected)


def test_a_small_gain_at_high_frequencies_is_not_taken_for_round_off():
    s = 1j * np.geomspace(1, 1e4, 9)
    system = control.tf([1, 200, 1e4], [1, 2e-6, 1e-12])
    for given in (system, control.ss(system)):
        assert_response(as_filter("filter", given), s, ((s + 100) / (s + 1e-6)) ** 2)


@pytest.mark.parametrize("shared", [[0], [0, 0], [1.5], [-0.7], [2j, -2j], [1, 1]])
@pytest.mark.parametrize(("kind", "omega", "factor"), [("low", 600, 1), ("high", 0.01, 300)])
def test_a_pole_that_a_zero_cancels_is_removed(shared, kind, omega, factor):
    zeros, poles, gain = signal.butter(2, 1, kind, analog=True, output="zpk")
    s = 1j * omega * np.geomspace(0.01, 30, 20)
    _, expected = signal.freqs_zpk(zeros, poles, factor * gain, s.imag / omega)
    all_zeros = np.append(zeros, shared)
    all_poles = np.append(poles, shared)
    A, B, C, D = rotated(all_zeros, all_poles, gain, omega)
    scaled = (omega * all_zeros, omega * all_poles, factor * gain * omega ** (2 - len(zeros)))
    for system in (
        signal.StateSpace(A, B, factor * C, factor * D),
        signal.ZerosPolesGain(*scaled),
        control.zpk(*scaled),
    ):
        transfer = as_filter("filter", system)
        assert transfer.order == 2
        assert_response(transfer, s, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("(s-s)^0", "raises zero to the power 0"),
        ("1/(s^2 + 1)", "is unstable"),
        (control.tf([1, -1.001], [1, 1, -2]), "is unstable"),
        (signal.lti([1j], [1, 1]), "its numerator must be real"),
        (signal.lti([1], [1, 1 + 1j]), "its denominator must be real"),
        (signal.lti([np.nan], [1, 1]), "its numerator must be finite"),
        (signal.lti([], [-1], 1j), "its gain must be real"),
        (signal.lti([], [-np.inf], 1), "its poles must be finite"),
        (signal.lti([], [-1 + 1j], 1), "its complex roots must come in conjugate pairs"),
        (signal.lti([[-1 + 1j]], [[1]], [[1]], [[0]]), "its matrix A must be real"),
        (signal.lti([[-1]], [[1]], [[np.inf]], [[0]]), "its matrix C must be finite"),
        (control.ss(-1, 0, 1, 0), "is zero"),
    ],
)
def test_a_filter_that_is_not_real_finite_and_stable_is_refused(given, message):
    with pytest.raises(slq.InputError, match=f"^filter: {message}"):
        as_filter("filter", given)
