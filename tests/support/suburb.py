"""Thirty customers behind their own transformers: a planning model, and the feeder as it really is."""

import numpy as np

from support.feeder import LOAD, Loop
from voltvar.site.schema import Site
from voltvar.studies.site_from_circuit import generate_site
from voltvar_sim.weather import cloudy_day

CUSTOMERS = 30
BUSINESS = 28
"""The customer whom the model gives 5 kW, behind a transformer of 167 kVA, and who draws 140."""

_HEAD = """
New Circuit.suburb basekv=12.47 bus1=a pu=1.01 mvasc3=300 mvasc1=300
New Transformer.reg buses=[a n0] kvs=[12.47 12.47] kvas=[3000 3000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
"""


def write_model(path):
    lines = [_HEAD]
    for n in range(CUSTOMERS):
        kva, kw = (167, 5) if n == BUSINESS else (25, 10)
        lines += [
            f"New Line.l{n} bus1=n{n} bus2=n{n + 1} r1=0.6 x1=0.5 r0=1.2 x0=1.5 length=0.4 units=km",
            f"New Transformer.t{n} phases=1 buses=[n{n + 1}.{n % 3 + 1} h{n}.1] kvs=[7.2 0.24] "
            f"kvas=[{kva} {kva}] xhl=2 %loadloss=1.6",
            f"New Load.h{n} bus1=h{n}.1 phases=1 kv=0.24 kw={kw} pf=0.95 vminpu=0.7 vmaxpu=1.3",
        ]
    path.write_text("\n".join([*lines, "Set voltagebases=[12.47 0.41569]", "CalcVoltageBases", ""]))
    return path


def write_truth(path, model, seed=0):
    """Each load has a size and a noise of its own, some have PV, and the lines are longer."""
    random = np.random.default_rng(seed)

    def shape(name, values):
        return f"New Loadshape.{name} npts={len(values)} minterval=10 mult={values.round(3).tolist()}"

    lines = [f"Redirect {model}", "BatchEdit Line..* length=0.44", shape("sun", cloudy_day(seed, 60)[::10])]
    for n in range(CUSTOMERS):
        kw = 140 if n == BUSINESS else 10 * random.lognormal(0, 0.4)
        noise = np.convolve(random.normal(0, 0.08, 147), np.ones(4), "valid")
        lines += [shape(f"s{n}", LOAD[::10] * (1 + noise)), f"Edit Load.h{n} kw={kw:.2f} pf=0.95 daily=s{n}"]
        if n % 4 == 0:
            lines.append(f"New PVSystem.p{n} bus1=h{n}.1 phases=1 kv=0.24 kva=10 pmpp=10 daily=sun")
    path.write_text("\n".join([*lines, ""]))
    return path


def suburb_site(model, truth, *, bellwethers=10, **plant):
    data = generate_site(model, "suburb", str(model)).site
    data["bellwethers"] = data["bellwethers"][:bellwethers]
    data["supervisor"] |= {"retuning": "off", "period_s": 120}
    data["plant"] |= {"circuit": str(truth), "step_s": 120, "start_hour": 13, **plant}
    return Site.model_validate(data)


def record_estimates(supervisor, plant):
    """Returns a list that gains each estimate, with the true voltages of its customers at that moment."""
    estimator, found = supervisor._estimator, []
    estimate = estimator.estimate

    def recording(request):
        state = estimate(request)
        dss, network = plant.engine.dss, state.solution.network
        volts = dict(
            zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)
        )
        found.append((state, abs(network.customers.across(np.array([volts[n] for n in network.node_names])))))
        return state

    estimator.estimate = recording
    return found


def estimates_of(site, seconds):
    loop = Loop(site)
    found = record_estimates(loop.supervisor, loop.plant)
    loop.run(seconds)
    return found
