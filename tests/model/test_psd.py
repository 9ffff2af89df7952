"""Tables of power spectral density: their files, units and rows, and the fit of test profiles."""

import numpy as np
import pytest

import slq_fenicsx as slq
from mesh_files import write_file
from slq_fenicsx.model.psd import as_psd_table, fit_psd
from support import WORLD, call_slq, read_summary, unit_mesh

KEY = "disturbances[0]"
ROWS = np.array([[20, 0.04], [2000, 0.01]])
TWO_PI = 2 * np.pi
CHANNELS = "Frequency (Hz),X (g²/Hz),Y (g²/Hz)\n1,5,7\n2,6,8\n3,9,4\n"


@pytest.fixture
def read(tmp_path):
    """Return a function that reads a text as the file of a spectrum."""

    def read_text(text, column=None):
        (tmp_path / "psd.csv").write_text(text, encoding="utf-8")
        return as_psd_table(KEY, tmp_path / "psd.csv", column)

    return read_text


@pytest.mark.parametrize(
    "text",
    [
        "20 Hz,0.04\n2000 Hz,0.01",
        "20Hz;0,04 g²/Hz\n2 kHz;0,01 g²/Hz",
        "f PSD\n20 Hz 0.04 g^2/Hz\n2 kHz 0.01 g^2/Hz",
        "0.04 g²/Hz,20 Hz\n0.01 g²/Hz,2000 Hz",
        "20,Hz,0.2,g/√Hz\n2,kHz,0.1,g/√Hz",
        "Frequency (kHz),g²/Hz\n0.02,0.04\n2,0.01",
        "f/kHz,V²/kHz\n0.02,40\n2,10",
        "Speed [rpm],PSD [g^2 Hz^-1]\n1200,0.04\n120000,0.01",
        "Frequency,PSD\n1/min,g²/Hz\n1200,0.04\n120000,0.01",
        f"ω (rad/s),m²s/rad\n{20 * TWO_PI},{0.04 / TWO_PI}\n{2000 * TWO_PI},{0.01 / TWO_PI}",
        f"# f (rad/s) S (g^2/(rad/s))\n{20 * TWO_PI} {0.04 / TWO_PI}\n"
        f"{2000 * TWO_PI} {0.01 / TWO_PI}",
        "Hz,g/sqrt(Hz)\n20,0.2\n2000,0.1",
        "f (Hz),F (N/√Hz)\n20,0.2\n2000,0.1",
        "F (N/√Hz),f (Hz)\n0.2,20\n0.1,2000",
        "freq_khz,psd_g2_per_hz\n0.02,0.04\n2,0.01",
        "Frequency (kHz),PSD\n,[g²/Hz]\n0.02,0.04\n2,0.01",
        "Hz,V/rtHz\n20,0.2\n2000,0.1",
        "Hz,g Hz^-1/2\n20,0.2\n2000,0.1",
        f"Hz,PSD (dB re 1 g²/Hz)\n20,{10 * np.log10(0.04)}\n2000,-20",
        "Hz,two-sided PSD\n20,0.02\n2000,0.005",
        "Hz,(rad/s)²/Hz\n20,0.04\n2000,0.01",
        "Motor at 3000 rpm, -6 dB\nSampled at 5 kHz\nFrequency,PSD\n20,0.04\n2000,0.01",
        "# slopes in dB/oct\nResolution,2.5 Hz\n20,0.04\n2000,0.01",
        "No.,Frequency,PSD\n1,20,0.04\n2,2000,0.01",
        "20,0.04\n20,0.04\n2000,0.01",
    ],
)
def test_units_in_headings_and_cells_are_converted(read, text):
    np.testing.assert_allclose(read(text), ROWS, rtol=1e-12)


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("Frequency (rad/s),PSD", "does not say per which unit"),
        ("# kHz, PSD", "does not say per which unit"),
        ("Period (s),g²/Hz", "not a frequency in one known unit"),
        ("T [s],g²/Hz", "not a frequency in one known unit"),
        ("omega,g²/Hz", "not a frequency in one known unit"),
        ("MHZ,g²/Hz", "not a frequency in one known unit"),
        ("Hz,PSD (dB)", "is in dB"),
        ("freqRadPerSec,S", "does not say per which unit"),
        ("Hz,g²/octave", "does not say per which unit"),
        ("Frequency (1000 rpm),g²/Hz", "not a frequency in one known unit"),
        ("Hz,(g/√Hz)²", "may be a root"),
        ("Hz,PSDdB", "is in dB"),
        ("Hz,PSD_dB", "is in dB"),
        ("Hz,dB re 1e-6 g²/Hz", "is in dB"),
        ("Hz,dB re 10 g²/Hz", "is in dB"),
        ("Frequency,PSD\nHz,dB/Hz", "is in dB"),
        ("Hz,g/?Hz", "may be a root"),
        ("Hz,log10(PSD)", "or a logarithm"),
        ("# All levels are in dB\nHz,PSD", "line 1 says 'dB'"),
        ("Frequency in rad/s and density", "line 1 says 'rad/s'"),
        ("X unit,kHz\nY unit,g²/Hz", "line 1 says 'kHz'"),
        ("Two-sided spectrum of run A\nHz,g²/Hz", "line 1 says 'Two-sided'"),
    ],
)
def test_a_unit_with_two_readings_is_refused(read, heading, message):
    with pytest.raises(slq.InputError, match=rf"^disturbances\[0\].spectrum: .*{message}"):
        read(f"{heading}\n20,4\n2000,1\n")


def test_a_column_of_amplitudes_gives_a_warning(read):
    with pytest.warns(slq.SlqWarning, match="not as an amplitude"):
        read("Hz,g rms\n20,4\n2000,1\n")


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (CHANNELS, 3),
        (CHANNELS, "3"),
        (CHANNELS, "y"),
        (CHANNELS, "Y (g²/Hz)"),
        ("Hz,1,2\n1,5,7\n2,,8\n3,9,4\n", "2"),
        ("1 6 7\n2 5 8\n3 9 4\n", 3),
        ("Hz,X,Hz,Y\n10,5,1,7\n20,6,2,8\n30,9,3,4\n", "Y"),
        (",Hz,X (dB),Y\n0,1,5,7\n1,2,6,8\n2,3,9,4\n", 4),
    ],
)
def test_column_chooses_a_channel_and_whole_hertz_are_kept(read, text, column):
    assert read(text, column).tolist() == [[1, 7], [2, 8], [3, 4]]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (CHANNELS, None, r"spectrum: .*\.column, .*2 \('X \(g²/Hz\)'\), 3 \('Y"),
        (CHANNELS, "Z", r"column: .*no column 'Z'.*2 \('X"),
        (CHANNELS, 1, "column: .*no column 1 of densities"),
        (CHANNELS, 0, "column: must be at least 1"),
        ("Hz,X,X\n1,2,3\n2,3,4\n", "X", "column: .*several columns"),
        ("".join(f"{f},{10 * f},1\n" for f in range(1, 50)), None, "count the rows or hold whole"),
        ("20 Hz,n/a\n50 Hz,1\n80 Hz,1\n", None, "line 1, column 2: 'n/a' is not a number"),
        ("20 Hz,1\n5 k,1\n", None, "line 2, column 1: '5 k' is not a number"),
        ("10,1\n100,1\n100,4\n200,4\n", None, "row 3 repeats 100 with another density"),
    ],
)
def test_an_unclear_column_or_row_is_refused(read, text, column, message):
    with pytest.raises(slq.InputError, match=message):
        read(text, column)


def test_numbered_break_points_without_headings_give_a_warning(read):
    with pytest.warns(slq.SlqWarning, match="could count the rows.*is skipped"):
        assert read("1,20,0.04\n2,2000,0.01\n").tolist() == ROWS.tolist()


@pytest.mark.parametrize("spectrum", [None, ROWS])
def test_column_needs_a_file(spectrum):
    disturbance = slq.Disturbance(point=0.5, spectrum=spectrum, column=2)
    with pytest.raises(slq.InputError, match=r"disturbances\[0\].column: "):
        slq.Problem(unit_mesh(1, 2), disturbances=[disturbance])


@pytest.mark.parametrize(("step", "notation"), [(1.0, ".2E"), (0.04, ".1f")])
def test_a_measurement_from_zero_with_rounded_frequencies_keeps_its_variance(read, step, notation):
    frequencies = step * np.arange(2000)
    densities = np.random.default_rng(0).uniform(0.5, 1.5, len(frequencies))
    variance = np.trapezoid(densities, frequencies)
    # The signal's mean is no part of the noise.
    densities[0] = 1e6
    lines = [f"{f:{notation}},{value}" for f, value in zip(frequencies, densities, strict=True)]
    table = read("\n".join(lines))
    assert np.trapezoid(table[:, 1], table[:, 0]) == pytest.approx(variance, rel=0.005)
    np.testing.assert_array_equal(as_psd_table(KEY, table), table)


@pytest.mark.parametrize("at_zero", [0, 1, 3])
def test_break_points_from_zero_cover_the_lowest_frequencies(at_zero):
    fit = fit_psd(KEY, [[0, at_zero], [100, 1], [200, 1]], WORLD)
    frequencies = np.geomspace(0.01, 200, 50)
    ratios = fit.filter.psd(frequencies) / np.interp(frequencies, [0, 100], [at_zero, 1])
    assert np.abs(10 * np.log10(ratios)).max() < 0.4
    assert fit.table_rms**2 == pytest.approx(100 + 50 * (at_zero + 1), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        [[5, 0.015], [40, 0.015], [500, 0.00015]],
        [[5, 0.0144], [20, 0.0144], [150, 0.00026]],
        [[10, 1], [100, 1], [101, 4], [500, 4]],
    ],
)
def test_a_short_table_with_a_steep_side_or_a_step_is_fitted(table):
    fit = fit_psd(KEY, table, WORLD)
    frequencies = np.geomspace(table[0][0], table[-1][0], 2000)
    log_psd = np.interp(np.log(frequencies), *np.log(table).T)
    assert np.abs(10 * np.log10(fit.filter.psd(frequencies) / np.exp(log_psd))).max() < 0.3


def test_the_rms_of_a_table_is_the_published_one():
    fit = fit_psd(KEY, [[20, 0.01], [80, 0.04], [350, 0.04], [2000, 0.007]], WORLD)
    assert fit.table_rms == pytest.approx(6.06, abs=0.005)
    assert fit.filter.rms() == pytest.approx(6.29, rel=0.01)


def test_a_table_whose_tails_outweigh_it_gives_a_warning():
    with pytest.warns(slq.SlqWarning, match="beyond the table's ends.*the table's 1.414"):
        fit_psd(KEY, [[99, 1], [101, 1]], WORLD)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_folder_reopens_without_the_file_whose_column_it_read(shared_path):
    write_file(shared_path / "psd.csv", "Hz,X,Y\n0,1,4\n10,1,4\n60,1,4\n")
    case = write_file(
        shared_path / "a.toml",
        'mesh = { shape = "interval", cells = 8 }\n'
        'disturbances = [{ point = 0.3, spectrum = "psd.csv", column = "Y" }]\n',
    )
    assert call_slq("modes", case, "-o", shared_path / "out") == 0
    spectra = read_summary(shared_path / "out")["spectra"]
    assert spectra[0]["table_rms"] ** 2 == pytest.approx(4 * 60, rel=1e-3)

    write_file(shared_path / "psd.csv", "")
    assert call_slq("modes", shared_path / "out/case.toml", "-o", shared_path / "again") == 0
    assert read_summary(shared_path / "again")["spectra"] == spectra


@pytest.mark.parallel
def test_a_disturbance_takes_a_column(shared_path):
    file = write_file(shared_path / "psd.csv", CHANNELS)
    with pytest.raises(slq.InputError, match=r"disturbances\[0\].column: .*no column 'Z'"):
        slq.Problem(
            unit_mesh(1, 2), disturbances=[slq.Disturbance(point=0.5, spectrum=file, column="Z")]
        )
