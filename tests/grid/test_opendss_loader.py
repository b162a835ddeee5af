"""Circuits as they come."""

from pathlib import Path

import pytest

from voltvar.errors import InputError
from voltvar.grid.opendss import compile_circuit
from voltvar.grid.read import read_network

BODY = """Clear
New Circuit.small basekv=13.8 bus1=source
New Line.main bus1=source bus2=a length=2 units=km  ! alimentação
New Transformer.t buses=[a lv] conns=[delta wye] kvs=[13.8 0.22] kvas=[75 75]
New Load.house bus1=lv kv=0.22 kw=40 pf=0.9
"""
BASES = "Set voltagebases=[13.8 0.22]\nCalcv\n"


def master(folder, text, encoding="utf-8"):
    path = folder / "Master.dss"
    path.write_bytes(text.encode(encoding))
    return path


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_windows_names_and_encodings_are_read(tmp_path, encoding):
    parts = tmp_path / "Rede (1)" / "Parts"
    parts.mkdir(parents=True)
    shape = "New Loadshape.s npts=2 interval=12 mult=(file=..\\DAY.csv)\n"
    (parts / "Body.DSS").write_bytes((BODY + shape).replace("\n", "\r\n").encode(encoding))
    (parts.parent / "day.CSV").write_bytes("0.5\r\n0.75\r\n".encode(encoding))
    circuit = compile_circuit(master(parts.parent, "redir parts\\body.dss\n" + BASES, encoding))
    circuit.dss.LoadShape.Name("s")
    assert list(circuit.dss.LoadShape.PMult()) == [0.5, 0.75]
    assert circuit.warnings == ()


def test_a_full_path_from_another_computer_is_found_by_its_tail(tmp_path):
    (tmp_path / "body.dss").write_text(BODY)
    circuit = compile_circuit(master(tmp_path, 'Compile "C:\\Users\\Me\\My feeder\\Body.dss"\n' + BASES))
    assert circuit.dss.Loads.Count() == 1


def test_a_script_writes_nothing_and_runs_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    outputs = f"""New EnergyMeter.m element=Line.main action=save
        Set datapath="{tmp_path}" demandinterval=yes
        New Loadshape.s npts=2 mult=[1 2] action=dblsave
        Solve
        Show voltages
        exp voltages {tmp_path / "v.csv"}
        Save circuit dir={tmp_path / "saved"}
        Plot profile
        DOScmd touch {tmp_path / "touched"}
    """
    path = master(tmp_path, BODY + BASES + outputs)
    before = files(tmp_path)
    dss = compile_circuit(path).dss
    dss("Set mode=daily number=2\nSolve")
    assert files(tmp_path) == before
    assert Path.cwd() == tmp_path
    assert capfd.readouterr().out == ""


def test_comments_and_variables_work_as_in_opendss(tmp_path):
    (tmp_path / "body.dss").write_text(BODY)
    text = "/* Redirect nowhere.dss\nstill a comment */\nvar @file=body.dss\nRedirect @file // here\n"
    assert compile_circuit(master(tmp_path, text + BASES)).dss.Loads.Count() == 1


def test_a_broken_monitor_or_meter_is_skipped_with_a_warning(tmp_path):
    broken = "New monitor.M1 _current element=line.main\n~ mode=0\nNew EnergyMeter.e element=line.gone\n"
    circuit = compile_circuit(master(tmp_path, BODY + broken + BASES + "Solve mode=daily"))
    assert ["line 6: monitor.m1" in circuit.warnings[0], "energymeter.e" in circuit.warnings[1]] == [True] * 2
    assert circuit.dss.Solution.Converged()


def test_missing_voltage_bases_are_inferred(tmp_path):
    house = "New Transformer.h phases=1 windings=3 buses=[a.1 h.1.0 h.0.2] kvs=[7.97 .12 .12] kvas=[15 15 15]"
    network = read_network(master(tmp_path, BODY + house))
    bases = {name: network.base_v[network.node_index[name]] for name in ("a.1", "lv.2", "h.2")}
    assert bases == pytest.approx({"a.1": 7967.4, "lv.2": 127.0, "h.2": 120.0}, abs=0.1)
    assert "no voltage base" in network.warnings[0]


def test_the_state_is_that_which_the_engine_s_own_redirect_leaves(shared):
    path = shared / "days" / "j1.dss"
    ours = compile_circuit(path).dss
    theirs = ours.NewContext()
    theirs(f'Redirect "{path}"')
    assert [ours.RegControls.TapNumber() for _ in ours.RegControls] == [
        theirs.RegControls.TapNumber() for _ in theirs.RegControls
    ]
    for dss in (ours, theirs):
        dss("Solve mode=daily number=1")
    assert ours.Circuit.AllBusMagPu() == pytest.approx(theirs.Circuit.AllBusMagPu(), abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BODY + "New Line.x bus1=a bus2=b linecode=none_such", r"Master.dss, line 6: .*none_such"),
        (BODY + "Redirect gone.dss", r"line 6: there is no file 'gone.dss'"),
        (BODY + "Redirect master.dss", r"line 6: .*redirects to itself"),
        ("New Line.x bus1=a bus2=b", "line 1: "),
        ("! nothing", "defines no circuit"),
        ("PK\0\0", "not a text file"),
    ],
)
def test_a_bad_circuit_is_refused_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_network(master(tmp_path, text))
