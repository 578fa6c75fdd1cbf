"""Every unit, mark and label in a table is read rightly, or refused with its line."""

# ruff: noqa: E501
import numpy as np
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig
import reference
from systems import X, Y, Z, ghz

PLAIN = "spin,C1,C2\nC1,2991,\nC2,41.6,25462\n"
TIMED = "spin,C1,C2,T2\nC1,2991,,840\nC2,41.6,25462,920\n"
LIST = "spin,shift\nC1,2991\nC2,25462\n"
KHZ = "C1,C2\nC1,2.991,\nC2,0.0416,25.462\n"


def read(tmp_path, text, **options):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    return ig.devices.read_spin_table(tmp_path / "t.csv", **options)


def values(system):
    """The two shifts and J, from the Hamiltonian."""
    carriers = np.resize(system._model.device.carriers, 2)
    parts = [Z & qutip.qeye(2), qutip.qeye(2) & Z, 2 * (Z & Z)]
    return [(system.drift * part).tr() / 4 / np.pi for part in parts] + np.append(carriers, 0)


@pytest.mark.parametrize(
    "text",
    [
        *(PLAIN.replace("41.6", j) for j in (
            "41.6(1)", "41.6 \u00b1 0.2", "41.6+/-2", r"$41.6\pm2$", "41.6\u00b9", "41.6$^{a}$", "41.6*",
            "41.6\u1d43", "41.6<sup>2</sup>", r"4.16\times10^{1}", "4.16\u00d710\u00b9", "416 x 10^-1",
            "0.0416 kHz", "41.6 Hz", r"\textbf{41.6}", r"41.6\tnote{1}", r"(4.16\pm0.1)\times10^1",
        )),
        "kHz," + KHZ, "K Hz," + KHZ, "shift,spin\n2991,C1\n25462,C2\nJ,j,i\n41.6,C2,C1", "Table 2 (kHz)\n," + KHZ, "," + KHZ + "All values are in kHz.",
        "# shifts and couplings in kilohertz\n," + KHZ, "\u03bd and J [kHz]," + KHZ,
        "Shifts in kHz, J in Hz\n," + KHZ.replace("0.0416", "41.6"),
        "Measured at 400 MHz and 298 K, converted from ppm\n" + PLAIN,
        LIST + "\ni,j,J\nC1,C2,41.6\n", LIST + "pair,J (kHz)\nC2-C1,0.0416\n",
        LIST + '"J(C1,C2)",41.6\n', LIST + "C1,C2,41.6\n", (LIST + "i,j,J\nC1,C2,41.6").replace(",", " "),
        LIST + "\nJ,C1,C2\nC1,,41.6\nC2,41.6,\n", "i,j,J\nC1,C2,41.6\n\n" + LIST,
        "spin,shift (Hz),C1,C2\nC1,2991,,\nC2,25462,41.6,\n",
        "spin shift C1 C2\nC1 2991\nC2 25462 41.6\n",
        "spin,C1,C2\nshift,2991,25462\nC1,,\nC2,41.6,\n",
    ],
)  # fmt: skip
def test_the_same_two_carbons(tmp_path, text):
    assert values(read(tmp_path, text)) == pytest.approx([2991, 25462, 41.6])


@pytest.mark.parametrize(
    "text",
    [
        "Shifts and J in Hz; T2 in ms\n" + TIMED, TIMED + "Relaxation times are in milliseconds",
        TIMED.replace("T2", "T$_2$/ms"), TIMED.replace("840", "840 ms").replace("920", "0.92"),
        PLAIN + "T2 (s),0.84,0.92", PLAIN + "T\u2082 [ms],840,920",
        "spin,shift,T2 (ms)\nC1,2991,840\nC2,25462,920\nC1,C2,41.6",
    ],
)  # fmt: skip
def test_relaxation_times(tmp_path, text):
    assert read(tmp_path, text)._model.device.t2 == pytest.approx([0.84, 0.92])


@pytest.mark.parametrize(
    "text",
    [
        "shift (ppm),C,H\nC,18.2,\nH,127.5,1.9", "spin,\u03b4/ppm,C,H\nC,18.2,,\nH,1.9,127.5,",
        "Chemical shifts (ppm) and couplings (Hz)\n,C,H\nC,18.2,\nH,127.5,1.9",
        ",C,H\nC,18.2 ppm,\nH,127.5,1.9 ppm",
    ],
)  # fmt: skip
def test_ppm_need_the_field(tmp_path, text):
    with pytest.raises(ValueError, match=r"line \d: .*ppm.*spectrometer_mhz"):
        read(tmp_path, text)
    found = values(read(tmp_path, text, spectrometer_mhz=400))
    assert found == pytest.approx([18.2 * 100.58, 760, 127.5], rel=1e-5)


@pytest.mark.parametrize(
    ("labels", "isotopes"),
    [
        ("Pt P", "195Pt 31P"), ("2-H 3-H", "1H 1H"), ("Pa Pb", "31P 31P"), ("Hd He", "1H 1H"),
        ("119Sn H-2", "119Sn 1H"), ("CA HG", "13C 1H"), ("Proton Carbon", "1H 13C"),
        ("$^{15}$N \u00b9\u00b3C\u2081", "15N 13C"), ("Rh1 Se", "103Rh 77Se"), ("Sn119 Si2", "119Sn 29Si"),
    ],
)  # fmt: skip
def test_labels(tmp_path, labels, isotopes):
    a, b = labels.split()
    system = read(tmp_path, f",{a},{b}\n{a},0,\n{b},5,900")
    assert list(system._model.device.isotopes) == isotopes.split()


def test_an_isotope_column_decides(tmp_path):
    system = read(tmp_path, "spin,isotope,Pa,Pb\nPa,195Pt,0,\nPb,P-31,3500,12000")
    assert (system._model.device.isotopes, len(system.controls)) == (("195Pt", "31P"), 4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rad/s" + PLAIN[4:], "line 1: 'rad'"),
        ("In units of 100 Hz\n" + PLAIN, "line 1: 'units of 100'"),
        ("Shifts (\u00d710\u00b3 Hz)\n" + PLAIN, "line 1: .*10"),
        (PLAIN.replace("41.6", "41.6\u00b9") + "\u00b9 in kHz", "line 4: 'kHz' may hold"),
        ("in Hz\nkHz," + KHZ, "line 2: .* kHz, but line 1"),
        ("T2 in s\n" + TIMED.replace("T2", "T2 (ms)"), "line 2: .* ms, but line 1"),
        ("13C shifts in kHz\n,C,H\nC,1,\nH,2,3", "line 1: 'kHz' may hold"),
        (PLAIN.replace("41.6", "41.6 ppm"), "line 3: 'ppm' is no unit for J"),
        (PLAIN.replace("41.6", r"\approx41.6"), "line 3: .*approx"),
        (PLAIN.replace("41.6", "(41.6)"), r"line 3: '\(41.6\)'"),
        (PLAIN.replace("41.6", "41.6\u2081"), "line 3: '41.6_1'"),
        (PLAIN.replace("2991", "10\u00b3"), "line 2: .* a power or a footnote"),
        (LIST + "C1,C3,41.6,0.1", "line 4: the row 'C1'"),
        (LIST + "C1,C3,41.6", "line 4: the row 'C1'"),
        (LIST + "C1,C2,41.6x", "line 4: '41.6x'"),
        *((PLAIN.replace("C2", x), f"line 1: .*'{x}'") for x in ("Na", "Cl", "Hg", "Sn", "14N", "CH3", "D")),
    ],
)  # fmt: skip
def test_what_is_not_understood_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@given(st.floats(-99, 99), st.integers(-3, 3), st.sampled_from(["", "(3)", r"\pm0.1"]))
def test_any_number_with_a_power(tmp_path, digits, power, error):
    text = PLAIN.replace("41.6", rf"${digits:.2f}{error}\times10^{{{power}}}$").replace("C2", "H")
    assert values(read(tmp_path, text))[2] == pytest.approx(
        round(digits, 2) * 10.0**power, abs=1e-9
    )


def test_like_spins_keep_their_flip_flop_terms():
    protons = [0, 45], {(0, 1): 12}, ["1H", "1H"]
    assert (ig.devices.nmr_system(*protons).drift * (X & X)).tr() == pytest.approx(2 * np.pi * 12)
    assert (ig.devices.nmr_system(*protons, coupling="weak").drift * (X & X)).tr() == 0


@pytest.mark.parametrize("isotope", ["2H", "D", "H-2", "14N", "23Na", "Li"])
def test_a_spin_above_a_half_is_refused(isotope):
    with pytest.raises(ValueError, match=f"{isotope} has spin"):
        ig.devices.nmr_system([0, 0], {(0, 1): 32}, ["13C", isotope])


def test_max_rf_bounds_the_magnitude():
    system = ig.devices.nmr_system([-4000, 4000], {(0, 1): 70}, ["13C", "13C"], max_rf=2e3)
    result = ig.optimize_gate(system, (qutip.gates.sqrtnot(), [0]), evo_time=1.5e-4, seed=0)
    assert np.hypot(*result.final_amps.T).max() == pytest.approx(2e3)


def test_the_spectrum_of_a_strongly_coupled_pair():
    system = ig.devices.nmr_system(
        [0, 45], {(0, 1): 12}, ["1H", "1H"], coupling="full", max_rf=200, dt=1e-4
    )
    result = ig.optimize_state_igrape(
        system, qutip.basis([2, 2], [0, 0]), fid_err_targ=1e-8, seed=0
    )
    frequencies, signal = ig.simulate(result, []).spectrum("1H", linewidth=0.1)
    peaks = frequencies[1:-1][np.diff(np.sign(np.diff(signal.real))) < 0]
    tall = [f for f in peaks if signal.real[frequencies == f] > 0.5]
    assert tall == pytest.approx(
        22.5 + np.hypot(45, 12) / 2 * np.array([-1, -1, 1, 1]) + [-6, 6, -6, 6], abs=0.01
    )


@pytest.mark.slow
def test_crotonic_acid_under_the_full_coupling():
    result = ig.optimize_state_igrape(
        ig.devices.nmr_sample("crotonic-acid"),
        ghz(7),
        num_tslots=[1400, 4600],
        seed=0,
    )
    drift = ig.devices.nmr_sample("crotonic-acid", coupling="weak").drift
    like = {(0, 1): 40.8, (0, 2): 1.6, (1, 2): 69.5, (0, 3): 8.47, (1, 3): 1.4, (2, 3): 71.04}
    for pair, j in (like | {(4, 5): 15.81, (4, 6): 6.9, (5, 6): -1.7}).items():
        drift += np.pi / 2 * j * qutip.expand_operator((X & X) + (Y & Y), [2] * 7, pair)
    reference.agrees(result, reference.fidelity(result, ghz(7), drift=drift))
