import numpy as np
import pytest

from voltvar.optimize.law.secondary import secondary_model
from voltvar.optimize.law.study import DayOutcome, DistributionTransformer, LawStudy, Response, spread_over


def out_of_band_kwh(secondary, kw, bus_v, end_drop_v, hours=1):
    """One transformer on 220 V, whose limits are 209 and 231 V."""
    kw, bus_pct = np.array([np.atleast_1d(kw)], float), np.array([np.atleast_1d(bus_v)]) / 2.2
    owners, pct, kwh = spread_over([secondary], bus_pct, end_drop_v / 2.2 * kw / kw.max(), kw * hours)
    unused = Response(np.zeros(2), pct, pct)
    study = LawStudy(
        None,
        (95, 105),
        (90, 110),
        (),
        bus_pct[0],
        kw[0],
        0,
        (DistributionTransformer("t", "f", 0, (0,)),),
        owners,
        kwh,
        unused,
    )
    return study.out_of_band_kwh(DayOutcome(bus_pct[0], kw[0], pct, pct, kwh)).sum()


def test_model_0_is_one_load_at_the_terminals_or_one_span_away():
    assert secondary_model(0, 1, lumped_at="bus").fractions.tolist() == [0]
    assert secondary_model(0, 1).fractions.tolist() == [1]


def test_one_arm_has_the_published_drops():
    assert secondary_model(1, 5).drops.tolist() == [5, 9, 12, 14, 15]


@pytest.mark.parametrize(("consumers", "ratio"), [(2, 0.833), (5, 0.733), (10, 0.700), (50, 0.673)])
def test_the_centre_of_one_arm_lies_where_published(consumers, ratio):
    arm = secondary_model(1, consumers)
    assert arm.centre_drop / arm.end_drop == pytest.approx(ratio, abs=5e-4)


@pytest.mark.parametrize(
    ("model", "consumers", "end", "centre"),
    [
        (1, 5, 15, 11),
        (2, 5, 25, 18.25),
        (3, (5, 6), 21, 13.27),
        (4, (10, 10, 5, 5), 170, 99.33),
        (4, 30, 170, 99.33),
        (5, (10, 5, 5, 10, 5, 5), 170, 129.75),
    ],
)
def test_each_model_has_its_published_end_and_centre(model, consumers, end, centre):
    secondary = secondary_model(model, consumers)
    assert (secondary.end_drop, secondary.centre_drop) == pytest.approx((end, centre), abs=5e-3)


def test_a_lumped_load_only_loads_the_spans_before_it():
    assert secondary_model(2, 3, 25, "middle").drops.tolist() == [4, 7, 8, 7]
    assert secondary_model(2, 3, 25, "bus").drops.tolist() == [3, 5, 6, 0]


@pytest.mark.parametrize(
    ("model", "consumers", "kw", "bus_v", "end_drop_v", "expected"),
    [
        (1, 5, 25, 215.6, 11, 15),
        (2, 5, 50, 215, 11, 35),
        (3, (5, 6), 33, 212, 6.6, 24),
        (5, 40, 80, 235, 11, 12),
    ],
)
def test_the_published_power_is_out_of_band(model, consumers, kw, bus_v, end_drop_v, expected):
    assert out_of_band_kwh(secondary_model(model, consumers), kw, bus_v, end_drop_v) == pytest.approx(
        expected
    )


def test_the_published_day_leaves_408_kwh_out_of_band():
    day = [20, 40, 50, 30], [220, 216, 216, 218], 11, np.array([6, 12, 4, 2])
    assert out_of_band_kwh(secondary_model(3, (5, 5)), *day) == pytest.approx(408)


@pytest.mark.parametrize(("model", "consumers"), [(6, 5), (1, 0), (5, 4), (3, (1, 2, 3)), (1, 10**6)])
def test_counts_that_do_not_fit_the_model_are_refused(model, consumers):
    with pytest.raises(ValueError, match="secondary model"):
        secondary_model(model, consumers)
