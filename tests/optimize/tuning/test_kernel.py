import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from voltvar.control import relay
from voltvar.control.law import Law, flow_direction
from voltvar.optimize.tuning.draws import signal_of
from voltvar.optimize.tuning.inputs import Drive
from voltvar.optimize.tuning.kernel import Relays, Signal

LAWS = [Law(100, 100), Law(100, 104), Law(98, 110, 99, 103)]


def replay(candidate, drive, signal, position):
    """The positions, the operations and the squared error under the daemon's relay."""
    ratios, state, settled_s = drive.ratios(), relay.RelayState(), -math.inf
    trace, operations, squared_error = [], 0, 0.0
    rows = np.column_stack([signal.time_s, signal.source_pct, signal.drop_pct, signal.load_pu]).tolist()
    for number, (now_s, source_pct, drop_pct, load_pu) in enumerate(rows):
        trace.append(position)
        ratio = ratios[position - drive.lowest]
        seen = relay.RelayInput(
            (source_pct - drop_pct * ratio) * ratio,
            load_pu,
            now_s,
            settled_s if now_s >= settled_s else math.inf,
            block="no reading" if math.isnan(source_pct) else None,
            raise_block="at the top" if position == drive.highest else None,
            lower_block="at the bottom" if position == drive.lowest else None,
        )
        state, decision = relay.step(candidate, state, seen, now_s)
        if decision.direction:
            position, settled_s = position + decision.direction, now_s + drive.motor_s
        if number >= signal.counted_from and seen.block is None:
            operations += abs(decision.direction)
            squared_error += (seen.voltage_pct - candidate.law.wanted_pct(load_pu)) ** 2
    return trace, operations, squared_error


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    count=st.sampled_from([1, 5, 70]),
    reach=st.integers(1, 8),
    motor_s=st.sampled_from([0, 3, 10, 25]),
    impedance_pct=st.sampled_from([None, 10j]),
    periods_s=st.sampled_from([[10], [0.1], [1, 5, 10, 30], [9.7, 10.3]]),
    on_the_edges=st.booleans(),
)
def test_the_kernel_takes_the_steps_of_the_daemons_relay(
    seed, count, reach, motor_s, impedance_pct, periods_s, on_the_edges
):
    random, length = np.random.default_rng(seed), 150
    drive = Drive(-reach, reach, 1.0, motor_s=motor_s, impedance_pct=impedance_pct)
    jumps = random.normal(0, 2, length) * (random.random(length) < 0.15)
    source_pct = 100 + np.cumsum(jumps).clip(-9, 9) + random.normal(0, 0.3, length)
    load_pu = np.repeat(random.uniform(-1, 1.5, length // 10), 10)
    drop_pct = 3 * load_pu
    if on_the_edges:
        source_pct, load_pu, drop_pct = np.round(source_pct, 1), np.round(load_pu, 1), np.zeros(length)
    source_pct[random.random(length) < 0.02] = np.nan
    time_s = np.cumsum(random.choice(periods_s, length)).astype(float)
    signal = Signal(time_s, source_pct, drop_pct, load_pu, int(random.integers(0, 30)))
    candidates = [
        relay.RelaySettings(
            LAWS[0] if random.random() < 0.7 else LAWS[random.integers(3)],
            inner := random.choice([1.2, 1.6, 2, 3]),
            inner + random.choice([0, 1, 4]),
            *(periods_s[0] * random.choice([0, 0.5, 1, 3, 6], 3)),
            inverse_time=bool(random.random() < 0.3),
        )
        for _ in range(count)
    ]
    relays = Relays(candidates, drive)
    positions, (operations, squared_error) = relays.positions(signal), relays.run(signal)
    for lane, candidate in enumerate(candidates):
        expected = replay(candidate, drive, signal, int(positions[0, lane]))
        assert positions[:, lane].tolist() == expected[0]
        assert (operations[lane], squared_error[lane]) == pytest.approx(expected[1:])


@given(active_pu=st.floats(-1, 1), reactive_pu=st.floats(-1, 1))
def test_the_law_sees_the_load_that_the_daemon_shows_it(active_pu, reactive_pu):
    size_pu = math.hypot(active_pu, reactive_pu)
    signal = signal_of(Drive(-8, 8, 1.0), np.zeros(1), np.array([[100, active_pu, reactive_pu]]))
    assert signal.load_pu[0] == pytest.approx(size_pu * flow_direction(active_pu, size_pu))


def test_a_run_starts_on_the_tap_nearest_the_law():
    signal = Signal(np.arange(3.0), np.array([np.nan, 97, 97]), np.zeros(3), np.zeros(3))
    relays = Relays([relay.RelaySettings(LAWS[0], 2, 4, 30, 5)], Drive(-8, 8, 1.0))
    assert relays.positions(signal)[:, 0].tolist() == [3, 3, 3]
