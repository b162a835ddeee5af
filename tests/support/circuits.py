"""The public circuits, and OpenDSS as the judge of a power flow."""

import numpy as np

from voltvar.grid.opendss import compile_circuit

PUBLIC = {
    "ieee13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "ieee/34Bus/ieee34Mod1.dss",
    "ieee123": "ieee/123Bus/IEEE123Master.dss",
    "european_lv": "ieee/LVTestCase/Master.dss",
    "bdgd_ulas628": "bdgd/ULAS628/Master_ULAS628_DU.dss",
    "j1": "epri/J1/Master_withPV.dss",
    "ieee8500": "ieee/8500-Node/Master.dss",
    "bdgd_ulau01": "bdgd/ULAU01/Master_ULAU01_DU.dss",
}


def opendss_snapshot(path):
    """Let a circuit's controls act, then hold them, and converge far past OpenDSS's default tolerance."""
    dss = compile_circuit(path).dss
    dss("Set mode=snapshot maxiterations=300 maxcontroliter=200\nSolve")
    dss("Set controlmode=off tolerance=1e-9\nSolve")
    return dss


def opendss_voltages(dss):
    """Per-unit voltages by node. OpenDSS gives NaN for a node that only loads touch, which is dead."""
    return dict(zip(dss.Circuit.AllNodeNames(), np.nan_to_num(dss.Circuit.AllBusMagPu()), strict=True))
