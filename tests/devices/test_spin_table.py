from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qutip_igrape as ig

CLEAN = """spin,C,F1,F2,T1,T2
C,15479.88,,,7.9,1.22
F1,-297.71,-33132.45,,6.8,0.66
F2,-275.56,64.74,-42682.97,4.4,0.63
"""
UPPER = """spin,C,F1,F2,T1,T2
C,15479.88,-297.71,-275.56,7.9,1.22
F1,,-33132.45,64.74,6.8,0.66
F2,,,-42682.97,4.4,0.63
"""
EXPECTED = ig.devices.nmr_system(
    [15479.88, -33132.45, -42682.97],
    {(0, 1): -297.71, (0, 2): -275.56, (1, 2): 64.74},
    ["13C", "19F", "19F"],
    t1=[7.9, 6.8, 4.4],
    t2=[1.22, 0.66, 0.63],
)
LATEX = r"""\begin{tabular}{c|ccccc}
& C & F$_{1}$ & F$_{2}$ & $T_{1}$(s) & $T_{2}^{*}$(ms) \\
\hline
C & 15479.88 &&& 7.9 & 1220\\
F$_{1}$ & $-297.71$ & -33132.45 && 6.8 & 660\\
F$_{2}$ & -275.56 & 64.74 & -42682.97 & 4.4 & 630
\end{tabular}"""
VARIANTS = {
    "upper": UPPER,
    "both": UPPER.replace("F1,,", "F1,-297.71,").replace("F2,,,", "F2,-275.56,64.74,"),
    "zero padding": CLEAN.replace(",,,", ",0,0,").replace(",,", ",0,"),
    "dashes": CLEAN.replace(",,,", ",\u2014,\u2014,").replace(",,", ",-,"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("15479", "15.479"),
    "quoted": CLEAN.replace("15479.88", '"15,479.88"'),
    "tabs": CLEAN.replace(",", "\t"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "title and notes": "Table 1, in Hz\n\n# measured\n"
    + CLEAN.replace("\n", "\n,,,,,\n")
    + "At 300 K\n",
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "no corner": CLEAN.removeprefix("spin,"),
    "corner like a label": CLEAN.replace("spin", "Hz"),
    "pasted lower": CLEAN.replace(",", " ").replace("spin", "").replace("T1", "T1 (s)"),
    "pasted upper": UPPER.replace(",", " "),
    "sub- and superscripts": CLEAN.replace("F1", "\u00b9\u2079F\u2081"),
    "markdown": "|"
    + CLEAN.replace(",", " | ").replace("\n", "|\n|").replace("T2|\n", "T2|\n|--|--|\n"),
    "latex": LATEX,
    "remarks": CLEAN.replace("\n", ",fitted\n").replace("fitted", "Remarks", 1),
    "labels on the right": "\n".join(",".join(x.split(",")[::-1]) for x in CLEAN.splitlines()),
    "title like the header": "spin table\n" + CLEAN.replace(",", " "),
}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return ig.devices.read_spin_table(tmp_path / "table.csv")


def assert_same(system, expected=EXPECTED):
    np.testing.assert_allclose(system.drift.full(), expected.drift.full(), atol=1e-8)
    assert system.controls == expected.controls
    found, wanted = system._model.device, expected._model.device
    assert found.t1 + found.t2 + found.carriers == pytest.approx(
        wanted.t1 + wanted.t2 + wanted.carriers
    )


@pytest.mark.parametrize("name", VARIANTS)
def test_layouts(tmp_path, name):
    assert_same(read(tmp_path, VARIANTS[name]))


@given(
    st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
    ),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([",", ";", "\t", " , ", "\u00a0"]),
    st.sampled_from(["-", "\u2013"]),
)
def test_encodings(tmp_path, encoding, newline, delimiter, minus):
    text = "# 25 \u00b0C\n" + CLEAN.replace(",", delimiter).replace("-", minus)
    assert_same(read(tmp_path, text.replace("\n", newline), encoding))


def test_larmor_frequencies_mean_on_resonance(tmp_path):
    text = ",H,F,T1,T2\nH,400M,,2.8,1.2\nF,47.6,376M,3.1,1.3"
    assert_same(read(tmp_path, text), ig.devices.nmr_sample("diethyl-fluoromalonate-hf"))


def test_the_example_table_is_the_sample():
    path = Path(__file__).parents[2] / "examples" / "crotonic-acid.csv"
    assert_same(ig.devices.read_spin_table(path), ig.devices.nmr_sample("crotonic-acid"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            UPPER.replace("F1,,", "F1,-297,"),
            r"line 3: J\(F1, C\) is -297 here but -297.71 on line 2",
        ),
        (CLEAN.replace("\nF2", "\nF1"), "line 4: a second row"),
        (CLEAN + "H,1,2,3,4,5\n", "line 5: the row 'H' has no column"),
        (CLEAN.rsplit("\n", 2)[0], "line 1: the column 'F2'"),
        (CLEAN.replace("64.74", "64.7x"), "line 4: '64.7x' is not a number"),
        (CLEAN.replace("64.74", "1e999"), "line 4: '1e999' is not a number"),
        (CLEAN.replace("64.74", "64,74"), "line 4: '0.63' stands under no label"),
        (CLEAN.replace("-33132.45", ""), "line 3: 'F1' has no shift"),
        (CLEAN.replace("-33132.45", "376M"), "line 3: '376M' means on resonance"),
        (CLEAN.replace("6.8", ""), "line 3: a relaxation time"),
        (CLEAN.replace("T2", "T2 (min)"), "line 1: .* unknown unit"),
        (CLEAN.replace("C", "2H"), "line 1: .* spin 1/2"),
        (CLEAN.replace(",", ";").replace("64.74", "64,74"), "line 4: .* different decimal marks"),
        (";C;H\nC;1,750;\nH;140;0", "line 2: '1,750' could have a decimal mark"),
        ("C H F\nC 1\nH 2 3\nF 4 5", "line 4: 2 values fit neither"),
        (CLEAN.replace(",", "\t").replace("64.74", "#REF!"), "line 4: '#REF!'"),
        ("1,2\n3,4", "line 1: no spin table"),
        ("", "no spin table"),
        ("PK\3\4\0\0 a workbook", "not a text file"),
        ("#" * 2**21, "larger than the limit"),
    ],
    ids=lambda text: text[-20:].encode("unicode_escape").decode(),
)
def test_errors_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
