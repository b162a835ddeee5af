"""Our two masters against stations made with dnp3py and c104, through proxies that spoil the link."""

import asyncio
import math
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import c104
import pytest
from dnp3.core.enums import CommandStatus
from dnp3.core.flags import AnalogQuality

from support import sites
from support.live import until
from support.stations import Dnp3Station, Iec104Station
from voltvar.control.signals import Outcome
from voltvar.errors import InputError
from voltvar.field.links import LinkError
from voltvar.site.load import load_site
from voltvar_sim.demo import free_ports
from voltvar_sim.proxies import FrameFault, FrameProxy


@pytest.fixture(params=[Dnp3Station, Iec104Station], ids=["dnp3", "iec104"])
async def station(request):
    async with request.param() as station:
        yield station


async def proxied(station):
    proxy = FrameProxy(*free_ports(1), station.port, station.LINK["protocol"])
    await proxy.start()
    station.callback(proxy.stop)
    return proxy


async def outcome_of(write):
    with pytest.raises(LinkError) as failure:
        await write
    return failure.value.outcome


async def connected(master):
    async with asyncio.timeout(60):
        while (await master.read("position")).bad:
            pass
    return master


async def test_it_reads_values_dated_by_the_poll_and_steps_both_ways(station):
    master, before_s = station.master(), time.monotonic()
    voltage = await master.read("voltage")
    assert (voltage.raw, voltage.bad, (await master.read("current")).raw) == (13_800, None, 400)
    assert before_s <= voltage.at_s <= time.monotonic()
    for name in ("lower", "lower", "raise"):
        await master.write(name)
        # c104 ends a selection a moment after its command, and would end the next one with it.
        await asyncio.sleep(0.2)
    assert (station.operated, (await master.read("position")).raw) == ([-1, -1, 1], -1)


async def test_bad_quality_and_a_missing_point_are_no_values(station):
    key = "index" if isinstance(station, Dnp3Station) else "ioa"
    master = station.master(points={"active_power": {key: 77}})
    station.set_volts(12_000, good=False)
    bad = await master.read("voltage")
    assert math.isnan(bad.raw) and bad.bad in (
        "its quality is invalid",
        "its quality is lost in communication",
    )
    assert (await master.read("active_power")).bad.endswith(" 77")
    station.set_volts(13_000)
    assert (await master.read("voltage")).raw == 13_000


async def test_a_refusal_is_known_for_one(station):
    master, station.refuses = await connected(station.master()), True
    assert await outcome_of(master.write("raise")) is Outcome.REFUSED
    assert station.operated == []


@pytest.mark.parametrize(
    ("fault", "outcome", "steps"),
    [
        (FrameFault("lost_reply", "operate"), Outcome.IN_DOUBT, 1),
        (FrameFault("lost_request", "operate"), Outcome.IN_DOUBT, 0),
        (FrameFault("lost_reply", "select"), Outcome.NOT_SENT, 0),
    ],
)
async def test_a_command_that_goes_unanswered_is_never_sent_again(station, fault, outcome, steps):
    proxy = await proxied(station)
    master = await connected(station.master(proxy.port, timeout_s=1))
    proxy.fault = fault
    assert await outcome_of(master.write("raise")) is outcome
    proxy.fault = None
    await connected(master)
    assert ((await master.read("position")).raw, len(station.operated)) == (steps, steps)


async def test_a_command_for_a_station_that_is_down_is_not_kept_for_its_return(station):
    master = await connected(station.master(timeout_s=1))
    await station.stop()
    assert (await master.read("voltage")).bad
    assert await outcome_of(master.write("raise")) is Outcome.NOT_SENT
    await station.start()
    await connected(master)
    await master.write("lower")
    assert station.operated == [-1]


async def test_a_command_that_is_no_longer_allowed_is_not_sent(station):
    master = await connected(station.master())
    assert await outcome_of(master.write("raise", allowed=lambda: False)) is Outcome.NOT_SENT
    assert station.operated == []


async def test_a_setpoint_is_written_and_read_back(station):
    on_dnp3 = isinstance(station, Dnp3Station)
    points = {"band_centre": {"index": 5} if on_dnp3 else {"ioa": 310}}
    points |= {"band_centre_status": {"index": 5, "type": "analog_output"} if on_dnp3 else {"ioa": 110}}
    master = await connected(station.master(points=points))
    await master.write("band_centre", 1015)
    assert (await master.read("band_centre_status")).raw == 1015
    assert await outcome_of(master.write("band_centre", math.inf)) is Outcome.REFUSED


async def test_devices_that_ask_together_share_one_poll(station):
    proxy = await proxied(station)
    master = await connected(station.master(proxy.port, poll_s=9))
    await master.write("raise")
    samples = await asyncio.gather(*(master.read("voltage") for _ in range(50)))
    assert len({*samples, await master.read("voltage")}) == 1


async def test_between_integrity_polls_events_keep_the_values_and_a_step_brings_a_full_poll(station):
    master = await connected(station.master(integrity_s=600, poll_s=0.5))
    station.set_amps(500)
    station.set_volts(13_500)
    if isinstance(station, Iec104Station):
        station.voltage.info = c104.ShortInfo(13_500.0, recorded_at=datetime.now(UTC))
        station.voltage.transmit(c104.Cot.SPONTANEOUS)
        await until(lambda: master.news)
    await asyncio.sleep(0.3)
    asked_s = time.monotonic()
    voltage, current = await master.read("voltage"), await master.read("current")
    assert (voltage.raw, current.raw) == (13_500, 400) and current.at_s >= asked_s
    station.step(1)
    if isinstance(station, Iec104Station):
        station.tap.transmit(c104.Cot.SPONTANEOUS)
    async with asyncio.timeout(30):
        while (current := await master.read("current")).raw != 500:
            assert (await master.read("position")).raw == 0 or current.at_s < asked_s + 0.25


async def test_a_wrong_station_address_is_told(station):
    wrong = {"outstation": 11} if isinstance(station, Dnp3Station) else {"common_address": 9}
    told = (await station.master(timeout_s=1, **wrong).read("voltage")).bad
    assert "outstation 11 did not answer master 1" in told or "common address 9" in told


@pytest.mark.parametrize("select", [True, False])
async def test_dnp3_sends_one_timed_pulse_with_the_code_given(select):
    async with Dnp3Station() as station:
        points = {"raise": {"code": "close", "select": select, "pulse_s": 0.25}, "lower": {"select": select}}
        master = await connected(station.master(points=points))
        await master.write("raise")
        await master.write("lower")
        assert station.codes == [(0, 0x41, 1, 250), (1, 0x01, 1, 500)]
        assert station.selected == ([0, 1] if select else [])
        station.status = CommandStatus.HARDWARE_ERROR
        assert await outcome_of(master.write("raise")) is Outcome.IN_DOUBT
        station.refuses = True
        assert await outcome_of(master.write("raise")) is Outcome.REFUSED


@pytest.mark.parametrize("bits", [0x00, 0x03, 0x09, 0x11, 0x21, 0x41])
async def test_dnp3_takes_no_value_that_is_offline_restarted_forced_or_out_of_range(bits):
    async with Dnp3Station() as station:
        station.database.get_analog_input(1).quality = AnalogQuality(bits)
        assert (await station.master().read("current")).bad.startswith("its quality is")


async def test_dnp3_goes_on_with_full_polls_while_an_outstation_says_that_it_has_lost_events():
    async with Dnp3Station() as station:
        for volts in range(13_000, 13_200):
            station.set_volts(volts)
        master = await connected(station.master(integrity_s=600))
        station.set_amps(500)
        assert ((await master.read("current")).raw, (await master.read("voltage")).raw) == (500, 13_199)


async def test_iec104_commands_directly_and_with_a_time_tag():
    async with Iec104Station(select=False, command_type=c104.Type.C_RC_TA_1) as station:
        master = await connected(station.master(points={"raise": {"select": False}}, time_tags=True))
        await master.write("raise")
        assert station.operated == [1]


async def test_iec104_does_not_execute_what_was_barred_while_it_was_being_selected():
    async with Iec104Station() as station:
        master, answers = await connected(station.master()), iter([True, False])
        assert await outcome_of(master.write("raise", allowed=lambda: next(answers))) is Outcome.NOT_SENT
        assert ((await master.read("position")).raw, station.operated) == (0, [])


async def test_iec104_tells_a_tap_in_transit_and_does_not_believe_an_old_event():
    async with Iec104Station() as station:
        master = await connected(station.master(integrity_s=600, poll_s=9))
        station.voltage.info = c104.ShortInfo(12_000.0, recorded_at=datetime.now(UTC) - timedelta(hours=1))
        station.voltage.transmit(c104.Cot.SPONTANEOUS)
        await until(lambda: master.news)
        station.set_volts(13_800)
        station.tap.info = c104.StepInfo(c104.Int7(0), transient=True)
        station.tap.transmit(c104.Cot.SPONTANEOUS)
        await until(lambda: len(master.news) == 2)
        assert ((await master.read("voltage")).raw, (await master.read("position")).moving) == (13_800, True)


@pytest.mark.parametrize(
    ("kind", "points", "told"),
    [
        (Dnp3Station, {"lower": {"index": 0}}, "the two pulses are the same point"),
        (Dnp3Station, {"lower": {"index": 0, "pulse_s": 1}}, "the two pulses are the same point"),
        (Dnp3Station, {"raise": {"code": "latch_on"}}, "latches"),
        (Dnp3Station, {"raise": {"type": "analog_output"}}, "its type cannot be"),
        (Dnp3Station, {"position": {"type": "binary"}}, "cannot hold the positions"),
        (Dnp3Station, {"voltage": {"select": False}}, "is only read"),
        (Iec104Station, {"lower": {"value": True}}, "the two pulses are the same point"),
        (Iec104Station, {"raise": {"command": "float"}}, "a pulse is a regulating"),
        (Iec104Station, {"heartbeat": {"ioa": 300}}, "is written there too"),
    ],
)
def test_points_that_cannot_work_are_refused(tmp_path, kind, points, told):
    with pytest.raises(InputError, match=told):
        load_site(sites.write(tmp_path / "site.yaml", kind().site(points=points)))


@pytest.mark.parametrize(("extra", "library"), [("dnp3", "opendnp3"), ("iec104", "hat")])
def test_a_missing_extra_says_how_to_install_it(extra, library):
    script = f"import sys; sys.modules['{library}'] = None; import voltvar.field.{extra}"
    told = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert f"pip install 'voltvar[{extra}]'" in told.splitlines()[-1]
