import numpy as np
import pytest
from scipy.signal import lfilter

from voltvar.optimize.tuning._means import AboutMeans
from voltvar.optimize.tuning.generators import Autocorrelated, Independent, check_normality


def noise(memory_s, seed=0, count=30_000):
    """An Ornstein-Uhlenbeck series of unit deviation, 10 s apart."""
    keep = np.exp(-10 / memory_s)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], np.random.default_rng(seed).normal(size=count))


def fill(generator, readings):
    return generator.draw(np.random.default_rng(1), slice(0, len(readings)), 6)


def as_voltage(series):
    return np.column_stack([series, 0 * series, 0 * series])


@pytest.mark.parametrize("series", [noise(60), 1.0 * (noise(60) > 1.5)], ids=["noise", "clouds"])
def test_paths_pass_through_the_readings_and_are_as_rough_as_the_truth(series):
    readings = as_voltage(series[::6])
    paths = fill(Autocorrelated(readings), readings)
    np.testing.assert_allclose(paths[:, 0], readings, atol=1e-12)
    for lag in (2, 3):
        drawn = paths[..., 0].ravel()
        assert np.std(drawn[lag:] - drawn[:-lag]) == pytest.approx(
            np.std(series[lag:] - series[:-lag]), rel=0.15
        )


def test_channels_that_move_together_are_drawn_together():
    readings = np.outer(noise(60)[::6], [1, -0.2, 0])
    paths = fill(Autocorrelated(readings), readings)
    np.testing.assert_allclose(paths[..., 1], -0.2 * paths[..., 0], atol=1e-3)


def test_a_single_switching_does_not_become_flicker():
    readings = as_voltage(np.repeat([100.0, 102.0], 200))
    drawn = fill(Autocorrelated(readings), readings)[..., 0].ravel()
    assert np.abs(np.diff(drawn)).sum() == pytest.approx(2)


def test_the_published_generator_draws_about_each_reading_with_the_deviation_of_the_last_ones():
    readings = as_voltage(noise(60)[:40])
    drawn = Independent(readings, 10).draw(np.random.default_rng(0), slice(30, 31), 20_000)[0, :, 0]
    assert drawn.mean() == pytest.approx(readings[30, 0], abs=0.02)
    assert drawn.std() == pytest.approx(readings[21:31, 0].std(ddof=1), rel=0.02)
    assert abs(np.corrcoef(drawn[1:], drawn[:-1])[0, 1]) < 0.03


def test_pearsons_test_passes_normal_windows_and_fails_two_level_ones():
    random = np.random.default_rng(0)
    normal = check_normality(random.normal(size=30_000), 30)
    assert normal.windows == 1000
    assert 900 < normal.passed < 970
    assert check_normality(1.0 * random.integers(2, size=30_000), 30).passed == 0
    assert check_normality(np.ones(100), 30).windows == 0


@pytest.mark.parametrize("series", [noise(60), 1.0 * (noise(120) > 1)], ids=["noise", "clouds"])
def test_paths_average_to_the_means_and_restore_what_those_hide(series):
    truth = series.reshape(-1, 6)
    means = as_voltage(truth.mean(axis=1))
    paths = fill(AboutMeans(means), means)
    np.testing.assert_allclose(paths.mean(axis=1), means, atol=1e-9)
    assert paths[..., 0].var(axis=1).mean() ** 0.5 == pytest.approx(truth.var(axis=1).mean() ** 0.5, rel=0.25)


def test_a_single_switching_within_a_mean_stays_single():
    means = as_voltage(np.repeat([100.0, 102.0], 1203)[:2400].reshape(-1, 6).mean(axis=1))
    drawn = fill(AboutMeans(means), means)[..., 0].ravel()
    assert np.count_nonzero(np.diff(drawn > 101)) == 1
    assert np.count_nonzero(np.abs(np.diff(drawn)) > 1e-6) <= 3
