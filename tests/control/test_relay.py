import math
from dataclasses import replace

import pytest

from voltvar.control.law import Law
from voltvar.control.relay import RelayInput, RelaySettings, RelayState, remaining_s, step

SETTINGS = RelaySettings(Law(100, 100), inner_width_pct=2, outer_width_pct=6, delay_s=30, next_delay_s=5)


def steps(voltages_pct, settings=SETTINGS, **seen):
    """The (second, direction) of each step, for one reading a second."""
    state, made = RelayState(), []
    for second, voltage_pct in enumerate(voltages_pct):
        state, decision = step(settings, state, RelayInput(voltage_pct, 0.5, second, **seen), second)
        assert decision.reason
        if decision.direction:
            made.append((second, decision.direction))
    return made


@pytest.mark.parametrize(
    ("load_pu", "wanted_pct"), [(0, 100), (0.5, 102), (1, 104), (2, 105), (-0.5, 98), (-3, 95)]
)
def test_the_law_is_a_signed_line_within_its_clamps(load_pu, wanted_pct):
    assert Law(100, 104).wanted_pct(load_pu) == wanted_pct


def test_the_edge_of_the_inner_band_is_inside():
    assert steps([101.0] * 100 + [99.0] * 100) == []


def test_between_the_bands_it_steps_after_the_delay_and_then_the_next_delay_apart():
    assert steps([98.0] * 41) == [(30, 1), (35, 1), (40, 1)]


def test_the_edge_of_the_outer_band_still_waits_and_beyond_it_steps_at_once():
    assert steps([103.0] * 5) == []
    assert steps([103.1] * 6) == [(0, -1), (5, -1)]


def test_a_break_in_the_inner_band_resets_the_timer():
    assert steps([98.0] * 29 + [100.0] + [98.0] * 31) == [(60, 1)]


def test_a_change_of_sign_restarts_the_timer():
    assert steps([98.0] * 29 + [102.0] * 31) == [(59, -1)]


def test_back_inside_the_inner_band_the_next_step_waits_the_whole_delay():
    assert steps([96.0, 100.0] + [98.0] * 31) == [(0, 1), (32, 1)]


def test_inverse_time_shortens_the_delay_in_proportion_to_the_error():
    assert steps([98.0] * 16, replace(SETTINGS, inverse_time=True)) == [(15, 1)]


def test_a_sampling_period_skips_the_readings_between():
    spike_between_samples = [100.0] * 5 + [90.0] * 10 + [100.0] * 10
    assert steps(spike_between_samples, replace(SETTINGS, sample_s=20)) == []


def test_a_block_in_one_direction_leaves_the_other_free():
    assert steps([96.0, 104.0], raise_block="it is at its end tap") == [(1, -1)]


def test_a_block_gives_its_reason_and_resets_the_timer():
    running = RelayState(direction=1, timer_s=29, sampled_s=29)
    state, decision = step(SETTINGS, running, RelayInput(98, 0.5, 30, block="the bus is dead"), 30)
    assert (decision.direction, decision.reason, state.timer_s) == (0, "the bus is dead", 0)


@pytest.mark.parametrize(("settled_s", "direction"), [(math.inf, 0), (10.5, 0), (9.5, 1)])
def test_a_step_needs_the_last_one_confirmed_and_a_reading_taken_after_it(settled_s, direction):
    seen = RelayInput(90, 0.5, measured_s=10, settled_s=settled_s)
    assert step(SETTINGS, RelayState(), seen, 11)[1].direction == direction


def test_one_reading_cannot_run_the_timer_out():
    state, _ = step(SETTINGS, RelayState(), RelayInput(98, 0.5, 0), 0)
    assert remaining_s(SETTINGS, state, 2, now_s=12) == 18
    assert step(SETTINGS, state, RelayInput(98, 0.5, 0), 100)[1].direction == 0
