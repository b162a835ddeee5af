"""A small feeder with a regulator, a capacitor bank and PV, for tests that need a whole closed loop."""

import numpy as np

from voltvar.daemon.lockstep import Lockstep
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site
from voltvar.supervisor.supervisor import Supervisor
from voltvar_sim.day import Day
from voltvar_sim.weather import cloudy_day

LOAD = np.interp(np.arange(1440) / 60, [0, 4, 9, 14, 19, 24], [0.45, 0.35, 0.7, 0.75, 1.0, 0.45])

_CIRCUIT = """
New Circuit.small basekv=12.47 bus1=a pu=1.01 mvasc3=300 mvasc1=300
New Loadshape.load npts=1440 minterval=1 mult=(file={stem}_load.csv)
New Loadshape.sun npts=1440 minterval=1 mult=(file={stem}_sun.csv)
New Linecode.wire r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 units=km
New Line.ab bus1=a bus2=b linecode=wire length=3 units=km
New Transformer.reg buses=[b c] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.01 %loadloss=0.001
New RegControl.reg transformer=reg winding=2 vreg=121 band=2 ptratio=60 ctprim=300 R=4 X=5 delay=45
New Line.cd bus1=c bus2=d linecode=wire length=4 units=km
New Line.de bus1=d bus2=e linecode=wire length=5 units=km
New Load.b bus1=b kv=12.47 kw=700 pf=0.92 daily=load
New Load.c bus1=c kv=12.47 kw=300 pf=0.92 daily=load
New Load.d bus1=d kv=12.47 kw=1200 pf=0.92 daily=load
New Load.e bus1=e kv=12.47 kw=1300 pf=0.92 daily=load
New Capacitor.bank bus1=d kv=12.47 kvar=600 numsteps=2 states=[0 0]
New PVSystem.sun bus1=e kv=12.47 kva=2200 pmpp=2000 daily=sun %cutin=0.1 %cutout=0.1
{extra}
Set voltagebases=[12.47]
CalcVoltageBases
"""


def write_feeder(path, *, load=LOAD, sun=None, impedance=1.0, extra=""):
    np.savetxt(path.with_name(f"{path.stem}_load.csv"), load, fmt="%.5f")
    np.savetxt(path.with_name(f"{path.stem}_sun.csv"), cloudy_day(1, 60) if sun is None else sun, fmt="%.5f")
    path.write_text(_CIRCUIT.format(stem=path.stem, r=0.35 * impedance, x=0.5 * impedance, extra=extra))
    return path


def site_of(circuit, *, model=None, plant=None, **supervisor):
    data = generate_site(circuit, "small", str(circuit)).site
    data["plant"] |= {"step_s": 30, **(plant or {})}
    data["supervisor"] |= {"circuit": str(model or circuit), **supervisor}
    return Site.model_validate(data)


class Loop:
    """The plant, the station and the supervisor of a site, in lockstep."""

    def __init__(self, site):
        self.plant = Day(site).plant
        self.supervisor = Supervisor(site)
        self._lockstep = Lockstep(site, self.plant, self.supervisor.advise)
        self.station = self._lockstep.station

    def run(self, seconds):
        """Each command with the time at which it was given."""
        steps = range(round(seconds / self.plant.settings.step_s))
        return [(self.plant.engine.elapsed_s, c) for _ in steps for c in self._lockstep.step()]

    def alarms(self):
        return {alarm.code for alarm in self.station.alarms if alarm.active}
