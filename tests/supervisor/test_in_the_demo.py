"""The demo's own substation, in lockstep and then as processes."""

import shutil

import numpy as np
import psutil
import pytest

from support import sites
from support.feeder import Loop
from support.needs import REPOSITORY
from support.wire import wait_for
from voltvar.site.load import load_site, with_plant_settings
from voltvar_sim.disturbances import Disturbance, Disturbances

DEMO = REPOSITORY / "config" / "demo"


@pytest.mark.parametrize("start_hour", [None, 3.0, 14.0])
def test_tripping_all_generation_leaves_every_bus_within_limits(start_hour):
    site = with_plant_settings(load_site(DEMO / "site.yaml"), step_s=5, start_hour=start_hour)
    loop = Loop(site)
    loop.run(120)
    assert sum(loop.plant.meters.by_id[unit.id].values["p_kw"] for unit in site.generators) > 2000

    Disturbances(loop.plant).begin(Disturbance(kind="trip"))
    loop.plant.advance()

    assert sum(loop.plant.meters.by_id[unit.id].values["p_kw"] for unit in site.generators) < 1
    voltages_pct = 100 * np.array(loop.plant.engine.dss.Circuit.AllBusMagPu())
    low_pct, high_pct = site.voltage_limits_pct
    assert low_pct <= voltages_pct.min() and voltages_pct.max() <= high_pct


def test_with_its_worker_killed_the_relays_go_on_regulating_and_a_new_worker_takes_over(bench):
    shutil.copytree(DEMO, bench.folder, dirs_exist_ok=True)
    data = sites.read(DEMO / "site.yaml")
    data["plant"] |= {"step_s": 0.5, "motor_s": 0.2}
    bench.write_site(data)
    bench.plant("--broker")
    daemon = psutil.Process(bench.daemon().pid)
    wait_for(bench.ready)
    wait_for(lambda: bench.journal("SELECT id FROM commands WHERE reason LIKE '%on plan%'"), 240)

    def raises_by_the_relay():
        query = "SELECT id FROM commands WHERE to_position > from_position AND reason LIKE '%band%'"
        return bench.journal(query)

    def alarms(what):
        return bench.journal(f"SELECT id FROM events WHERE text LIKE 'supervisor_down {what}%'")

    def kill_workers():
        for worker in daemon.children():
            worker.kill()

    kill_workers()
    wait_for(lambda: alarms("raised"))
    before = raises_by_the_relay()
    bench.publish("voltvar/demo/plant/disturb", {"kind": "supply", "value": 0.9})
    wait_for(lambda: kill_workers() or len(raises_by_the_relay()) > len(before), 120)
    wait_for(lambda: alarms("cleared"), 240)
