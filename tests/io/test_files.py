import csv

import numpy as np
import openpulse
import pytest
import qutip
from hypothesis import given
from hypothesis import strategies as st
from openpulse import ast

import qutip_igrape as ig
import reference
from systems import X, Y, Z, ghz


def fidelity_of(system, amps, dt):
    n = len(system.dims)
    operators, ground = system.controls + system.couplers, ig.targets.dicke(n, 0)
    return (
        abs(np.vdot(ghz(n).full(), reference.play(system.drift, operators, amps, dt, ground))) ** 2
    )


@pytest.mark.parametrize("negate", [True, False])
def test_bruker_round_trip(nmr_result, tmp_path, negate):
    shapes = map(ig.io.read_bruker, ig.io.write_bruker(nmr_result, tmp_path, negate_phase=negate))
    columns = []
    for shape in shapes:
        assert shape.phase_sign == (-1 if negate else 1)
        assert shape.amplitude.max() == pytest.approx(100)
        assert ((shape.phase >= 0) & (shape.phase < 360)).all()
        field = shape.amplitude / 100 * np.exp(1j * shape.phase_sign * np.radians(shape.phase))
        assert float(shape.header["$SHAPE_INTEGFAC"]) == pytest.approx(abs(field.mean()))
        columns += [shape.peak_field * field.real, shape.peak_field * field.imag]
    found = fidelity_of(nmr_result.system, np.transpose(columns), shape.duration / len(field))
    assert found == pytest.approx(nmr_result.fidelity, abs=1e-7)
    assert shape.carrier == pytest.approx((-33132.45 - 56445.71) / 2)
    assert f"{shape.peak_field:.10g}" in (tmp_path / "settings.txt").read_text()


def number(node):
    if isinstance(node, ast.BinaryExpression):
        return number(node.lhs) + {"+": 1, "-": -1}[node.op.name] * number(node.rhs)
    if isinstance(node, ast.UnaryExpression):
        return -number(node.expression)
    return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)


@pytest.mark.parametrize(("name", "per_ns"), [("chain_result", 1), ("nmr_result", 1e-9)])
def test_openpulse_round_trip(name, per_ns, request, tmp_path):
    result = request.getfixturevalue(name)
    program = openpulse.parse(ig.io.write_openpulse(result, tmp_path / "p.qasm").read_text())
    statements = {type(s): s for s in program.statements}
    dt, *scales = (
        s.init_expression.value
        for s in program.statements
        if isinstance(s, ast.ConstantDeclaration)
    )
    waves = {
        s.identifier.name: np.array([number(value) for value in s.init_expression.values])
        for s in statements[ast.CalibrationStatement].body
        if isinstance(s.type, ast.WaveformType)
    }
    played = [
        waves[s.expression.arguments[1].name] for s in statements[ast.CalibrationDefinition].body
    ]
    assert max(abs(wave).max() for wave in played) <= 1 + 1e-9
    columns = [
        scale * part for scale, wave in zip(scales, played) for part in (wave.real, wave.imag)
    ]
    found = fidelity_of(result.system, np.transpose(columns + played[len(scales) :]), dt * per_ns)
    assert found == pytest.approx(result.fidelity, abs=1e-7)


def test_csv(chain_result, tmp_path):
    table = np.loadtxt(ig.io.write_csv(chain_result, tmp_path / "p.csv"), delimiter=",", skiprows=1)
    expected = np.column_stack(
        [chain_result.time[:-1], chain_result.final_amps, chain_result.coupler_amps]
    )
    np.testing.assert_allclose(table, expected, rtol=1e-14)


def test_users_text_stays_text(tmp_path):
    labels = ['=SUM(A1),"x"', "../up\n##END=\n$$ */ }; $\\bad{$ \u03b1"]
    system = ig.devices.nmr_system(
        [0, 0], {(0, 1): 9000}, ["1H", "13C"], labels=labels, channels="spin"
    )
    result = ig.optimize_state_igrape(system, ghz(2), seed=0)
    for path in ig.io.write_bruker(result, tmp_path / "shapes"):
        assert path.parent == tmp_path / "shapes"
        assert len(ig.io.read_bruker(path).amplitude) == result.num_tslots
    program = openpulse.parse(ig.io.write_openpulse(result, tmp_path / "p.qasm").read_text())
    assert len(program.statements[-2].body) == 2
    with ig.io.write_csv(result, tmp_path / "p.csv").open(newline="", encoding="utf-8") as stream:
        assert next(csv.reader(stream))[1::2] == [f"x {label} (Hz)" for label in labels]
    for plot in (ig.plotting.pulse, ig.plotting.split_tree, ig.plotting.entanglement):
        plot(result).savefig(tmp_path / "p.png")
    result.save(tmp_path / "saved")
    assert list(ig.load_result(tmp_path / "saved")._model.device.site_names) == labels


def test_systems_from_qobjs_need_a_time_unit(chain_result, tmp_path):
    result = ig.optimize_state_igrape(
        ig.ControlSystem(Z, [X / 2, Y / 2]), qutip.basis(2, 1), seed=0
    )
    with pytest.raises(ValueError, match="time_unit is needed"):
        ig.io.write_bruker(result, tmp_path)
    shape = ig.io.read_bruker(ig.io.write_bruker(result, tmp_path, time_unit="ms")[0])
    assert shape.peak_field == pytest.approx(np.hypot(*result.final_amps.T).max() * 1e3 / 2 / np.pi)
    with pytest.raises(ValueError, match="switched couplers"):
        ig.io.write_bruker(chain_result, tmp_path)


SHAPE = """##TITLE= a shape at 25 \u00b0C
##NPOINTS= 3\t$$ an earlier count
##------ no equals sign
##$SHAPE_USER_DEF=
##$SHAPE_EXPANDCF= (0..3)
0 0 0 0
##NPOINTS = 2
##XYPOINTS= (XY..XY)
1.000005E00{0}2.5e+002 $$ first

1.002E02{0}-9.0e+01
##END
"""


@given(
    st.sampled_from([", ", ",", " ", "\t", ";"]),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_shapes_as_others_write_them(tmp_path, separator, encoding, newline, decimal_comma):
    text = (
        SHAPE.replace(".0", ",0").replace(".5", ",5")
        if decimal_comma and separator != ","
        else SHAPE
    )
    (tmp_path / "s").write_bytes(text.format(separator).replace("\n", newline).encode(encoding))
    shape = ig.io.read_bruker(tmp_path / "s")
    assert (shape.amplitude.tolist(), shape.phase.tolist()) == ([1.000005, 100.2], [250, -90])
    assert (shape.header["TITLE"], shape.duration) == ("a shape at 25 \u00b0C", None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 2", "= 5", "line 7: NPOINTS is 5, but 2"),
        ("##END", "", "stops before ##END"),
        ("-9.0e+01", "nan", "line 11: 'nan'"),
        ("-9.0e+01", "1, 2", "line 11: .* not one amplitude and one phase"),
        ("XYPOINTS", "OTHER", "no points follow"),
        ("##END", "##END\n##XYPOINTS=", "line 13: a second shape"),
    ],
)
def test_damaged_shapes(tmp_path, old, new, message):
    (tmp_path / "s").write_text(SHAPE.format(", ").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=message):
        ig.io.read_bruker(tmp_path / "s")
