"""Point maps, and the Modbus link against the simulator's devices, mbpoll and spoilt replies."""

import asyncio

import pytest

from support import sites
from support.live import Live
from support.needs import program
from support.substation import generator
from voltvar.control.signals import Command, Fault, Move, Outcome, Setpoint, Status
from voltvar.field.modbus.registers import decode, encode
from voltvar.site.checks import find_mistakes
from voltvar.site.modbus import Register
from voltvar_sim import proxies
from voltvar_sim.proxies import ModbusFault


def mapped(timeout_s=10, **points):
    data = sites.north()
    modbus = data["tap_changers"][0]["modbus"] | points | {"timeout_s": timeout_s}
    return sites.north(modbus={key: value for key, value in modbus.items() if value is not None})


def holding(address, **fields):
    return {"table": "holding", "address": address, **fields}


async def send(link, action):
    return (await link.send(Command(1, link.spec.id, action, "a test"), lambda: True))[0]


async def step(live, link, by=1):
    position = live.plant.drives["t1"].position
    return await send(link, Move(position, position + by))


@pytest.mark.parametrize(
    ("fields", "value", "words"),
    [
        ({"type": "int16"}, -2, [0xFFFE]),
        ({"type": "uint16", "offset": -17}, -16, [1]),
        ({"type": "int16", "scale": 0.5}, 2.5, [5]),
        ({"type": "int32"}, -65536, [0xFFFF, 0]),
        ({"type": "uint32", "word_order": "little"}, 0x12345678, [0x5678, 0x1234]),
        ({"type": "float32"}, 1.5, [0x3FC0, 0]),
        ({"type": "float32", "word_order": "little"}, 1.5, [0, 0x3FC0]),
        ({"bit": 3}, 1, [8]),
        ({"bit": 3, "invert": True}, 0, [8]),
    ],
)
def test_values_are_laid_out_in_words_as_mapped(fields, value, words):
    point = Register(**holding(0, **fields))
    assert (encode(point, value), decode(point, words)) == (words, value)


@pytest.mark.parametrize(
    "points",
    [
        {"position": holding(5, type="uint16")},
        {"position": {"table": "discrete", "address": 0}},
        {"raise": None, "lower": None, "target": {"table": "coil", "address": 0}},
    ],
)
def test_a_point_that_cannot_hold_every_position_is_a_mistake(points):
    ((_, cause),) = find_mistakes(sites.validated(mapped(**points)))
    assert "cannot hold the positions -8 to 8" in cause


@pytest.mark.parametrize(
    "points",
    [
        {},
        {"raise": holding(9, value=1), "lower": holding(9, value=2)},
        {"raise": None, "lower": None, "target": holding(9, type="int32", word_order="little")},
        {"position": holding(3, type="float32"), "busy": holding(2, bit=4), "local": holding(2, bit=5)},
    ],
    ids=["coils", "one register", "target", "float and bits"],
)
async def test_each_kind_of_map_moves_one_step_each_way(points):
    async with Live(mapped(**points)) as live:
        link = live.link("t1")
        start = (await link.poll(heartbeat=False)).position
        for by, position in ((-1, start - 1), (-1, start - 2), (1, start - 1)):
            assert await step(live, link, by) is Outcome.ACCEPTED
            assert (await link.poll(heartbeat=False)).busy == ("busy" in points)
            live.advance(1)
            assert (await link.poll(heartbeat=False)).position == position == live.plant.drives["t1"].position


@pytest.mark.parametrize(("word_order", "flags"), [("big", ["-B"]), ("little", [])])
async def test_mbpoll_agrees_on_word_order(word_order, flags):
    async with Live(mapped(position=holding(3, type="float32", word_order=word_order))) as live:
        live.plant.drives["t1"].position = -7
        arguments = [
            "-1",
            "-0",
            "-o",
            "10",
            "-p",
            str(live.port),
            "-t",
            "4:float",
            "-r",
            "3",
            *flags,
            "127.0.0.1",
        ]
        mbpoll = await asyncio.create_subprocess_exec(program("mbpoll"), *arguments, stdout=-1)
        assert float((await mbpoll.communicate())[0].split(b"[3]:")[1].split()[0]) == -7


@pytest.mark.parametrize("kind", ["lost_reply", "late_reply", *range(8)])
async def test_a_write_with_a_spoilt_reply_goes_out_once_and_is_in_doubt(kind, monkeypatch, caplog):
    if isinstance(kind, int):
        every, index, kind = proxies.mismatches, kind, "mismatched_reply"
        monkeypatch.setattr(proxies, "mismatches", lambda reply: [every(reply)[index]])
    async with Live(mapped(timeout_s=0.3)) as live:
        link = live.link("t1")
        live.proxies["t1"].fault = ModbusFault(kind, writes_only=True, delay_s=1)
        while (outcome := await step(live, link)) is Outcome.NOT_SENT:
            pass
        assert outcome is Outcome.IN_DOUBT
        while not isinstance(await link.poll(heartbeat=False), Status):
            pass
        assert len(live.received) == 1
    assert not any(record.exc_info for record in caplog.records)


async def test_an_exception_is_a_refusal_only_if_the_device_surely_did_nothing():
    async with Live(mapped()) as live:
        link, seen = live.link("t1"), set()
        live.proxies["t1"].fault = ModbusFault("exception")
        for _ in range(40):
            live.received.clear()
            seen.add((await step(live, link), len(live.received)))
        assert seen == {(Outcome.REFUSED, 0), (Outcome.IN_DOUBT, 0), (Outcome.IN_DOUBT, 1)}


async def test_a_device_that_restarts_is_read_again_at_the_next_poll():
    async with Live(mapped()) as live:
        link, proxy = live.link("t1"), live.proxies["t1"]
        await link.poll(heartbeat=False)
        proxy.stop()
        await asyncio.sleep(0.1)
        assert isinstance(await link.poll(heartbeat=False), Fault)
        assert await step(live, link) is Outcome.NOT_SENT
        await proxy.start()
        assert isinstance(await link.poll(heartbeat=False), Status)


async def test_a_poll_that_is_cancelled_ends_at_whatever_moment_that_comes():
    async def keep_polling(link):
        while True:
            await link.poll(heartbeat=False)

    async with Live(mapped()) as live:
        for turns in range(1, 60):
            polling = asyncio.create_task(keep_polling(live.link("t1")))
            for _ in range(turns):
                await asyncio.sleep(0)
            polling.cancel()
            await asyncio.wait([polling], timeout=20)
            assert polling.cancelled()


async def test_a_generator_with_plain_registers_takes_scaled_setpoints():
    points = {
        "unit": 8,
        "timeout_s": 10,
        "q_kvar": holding(0, type="int32", scale=0.001),
        "p_pct": holding(2, type="uint16", scale=0.01),
        "connected": {"table": "discrete", "address": 0},
    }
    async with Live(sites.north() | {"generators": [generator(kind="dispatchable", modbus=points)]}) as live:
        link = live.link("g1")
        assert await send(link, Setpoint(-123.4, 60)) is Outcome.ACCEPTED
        live.advance(0.2)
        values = live.plant.meters.by_id["g1"].values
        assert (values["q_kvar"], values["p_kw"]) == pytest.approx((-123.4, 600), rel=0.01)
        assert await send(link, Setpoint(1e7, 60)) is Outcome.REFUSED
        live.plant.inverters["g1"].tripped = True
        assert (await link.poll(heartbeat=False)).position == 0
