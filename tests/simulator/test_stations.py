"""The plant on each protocol's points, and the regulator that a tap changer has of its own."""

import asyncio
import json
import signal
import time

import pytest
from paho.mqtt import subscribe

from support import feeder, sites
from support.substation import FLAT, HEARTBEAT, flat_north
from support.wire import wait_for
from voltvar.control.signals import Outcome
from voltvar.field.links import LinkContext, LinkError, open_link
from voltvar.site.point_names import MEASURED
from voltvar.site.wiring import points_of
from voltvar_sim._stations import serving
from voltvar_sim.demo import free_ports
from voltvar_sim.disturbances import Disturbance, Disturbances
from voltvar_sim.plant import Plant

CENTRE = {"table": "holding", "address": 5, "scale": 0.01}


def run(plant, seconds):
    for _ in range(round(seconds / plant.settings.step_s)):
        plant.advance()


@pytest.mark.parametrize("protocol", ["modbus", "dnp3", "iec104"])
async def test_the_plant_serves_every_point_of_a_site_that_init_wrote(cli, tmp_path, protocol):
    path, circuit = tmp_path / "site.yaml", feeder.write_feeder(tmp_path / "feeder.dss")
    assert "--broker" not in cli("init", circuit, "-o", path, "--protocol", protocol).out
    data, (port, inverters_port) = sites.read(path), free_ports(2)
    data["links"]["rtu"] |= {"port": port, "timeout_s": 10, "poll_s": 0.02}
    data["plant"]["circuit"] = data["supervisor"]["circuit"] = str(circuit)
    site = sites.validated(sites.on_ports(data, mqtt=1, modbus=inverters_port, http=2))
    plant, received = Plant(site, 0.0), []
    trouble = Disturbances(plant)
    plant.advance()
    link = open_link(site.links["rtu"], LinkContext(lambda: plant.engine.elapsed_s, time.time))
    points = {spec.id: points_of(site, spec) for spec in site.metered()}
    link.attach([point for own in points.values() for point in own.values() if point.link_name == "rtu"])

    async def read(device, name):
        (sample,) = await link.read([point := points[device][name]])
        return sample.bad or point.from_raw(sample.raw)

    async with serving(plant, trouble.unplugged, received.append):
        keeping = asyncio.create_task(link.run())
        for device, own in points.items():
            for name in own.keys() & MEASURED:
                truth = plant.meters.by_id[device].value(MEASURED[name])
                assert await read(device, name) == pytest.approx(truth, abs=1e-3, rel=1e-6)
        for spec in (site.tap_changers[0], site.capacitors[0]):
            before = await read(spec.id, "position")
            await link.write(points[spec.id]["lower" if before > 0 else "raise"], 1, lambda: True)
            run(plant, 4)
            assert await read(spec.id, "position") == before + (-1 if before > 0 else 1)
        tap = site.tap_changers[0].id
        for kind in ("local", "silent"):
            trouble.begin(Disturbance(kind=kind, device=tap))
        run(plant, 1)
        with pytest.raises(LinkError) as refusal:
            await link.write(points[tap]["raise"], 1, lambda: True)
        assert (refusal.value.outcome, await read(tap, "local")) == (Outcome.REFUSED, 1)
        assert isinstance(await read(tap, "voltage"), str)
        assert sum(command.taken for command in received) == 2
        keeping.cancel()
        link.close()


def regulated(step_s=1, heartbeat=False, **changes):
    data = flat_north(law=FLAT, **changes) | {"plant": {"step_s": step_s}}
    data["links"] = {"rtu": {"protocol": "modbus"}}
    points = {"band_centre": CENTRE} | ({"heartbeat": HEARTBEAT} if heartbeat else {})
    data["tap_changers"][0]["points"] = {name: {"link": "rtu"} | point for name, point in points.items()}
    plant = Plant(sites.validated(data), 0.0)
    run(plant, 300)
    return plant, plant.meters.by_id["t1"]


@pytest.mark.parametrize("step_s", [1, 60])
def test_its_own_regulator_follows_a_written_band_centre_and_takes_no_pulse(step_s):
    plant, meter = regulated(step_s)
    assert meter.true_pct == pytest.approx(100, abs=0.8)
    assert plant.set_band_centre("t1", 96) and not plant.move("t1", 1)
    before = plant.status("t1")[0]
    run(plant, 29)
    assert plant.status("t1")[::4] == (before, 96)
    run(plant, 300)
    assert meter.true_pct == pytest.approx(96, abs=0.8)
    assert plant.set_auto("t1", False) and plant.move("t1", 1)
    assert not plant.set_band_centre("t1", 9600)


def test_its_own_regulator_compensates_and_returns_to_its_own_centre_without_a_heartbeat():
    plant, meter = regulated(heartbeat=True, own_regulator={"compensation_pct": 10})
    rise_pct = 10 * meter.values["i_a"] / 1000
    plant.set_band_centre("t1", 94)
    for _ in range(3):
        plant.heartbeat("t1")
        run(plant, 60)
    assert meter.true_pct == pytest.approx(94 + 10 * meter.values["i_a"] / 1000, abs=0.85)
    run(plant, 200)
    assert meter.true_pct == pytest.approx(100 + rise_pct, abs=0.85)


def test_the_plant_says_where_it_listens_publishes_as_mapped_and_ends_quietly_on_ctrl_c(bench):
    data = sites.north()
    tap = data["tap_changers"][0]
    tag = {"topic": "north/tags", "path": "tags[name=bus.1].value", "quality_path": "tags[name=bus.1].q"}
    tap["points"] = {"voltage": tag | {"unit": "V"}, "busy": {"topic": "north/tags", "path": "moving"}}
    bench.write_site(data)
    plant = bench.plant("--broker")
    wait_for(lambda: "north is running" in bench.log("plant"))
    message = json.loads(subscribe.simple("north/tags", hostname="127.0.0.1", port=bench.mqtt_port).payload)
    assert message["tags"] == [{"name": "bus.1", "q": True, "value": pytest.approx(14_000, rel=0.05)}]
    assert message["moving"] is False
    told = bench.log("plant")
    assert f"Modbus on 127.0.0.1:{bench.modbus_port}: t1" in told
    assert f"broker is listening on 127.0.0.1:{bench.mqtt_port}" in told
    plant.send_signal(signal.SIGINT)
    assert plant.wait(30) == 0
    assert [
        line for line in bench.log("plant").removeprefix(told).splitlines() if "connected" not in line
    ] == []
