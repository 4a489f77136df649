"""A layover is no part of a run, wherever in the terminal the bus takes it."""

import numpy as np
import pytest

from torchmsvar.transit.positions.timing import Fixes, time_stops

SPEED, LAYOVER = 10, 900


def timed(stops, stands_at):
    """A bus that is heard every 5 s, and stands at one place on its way from just short of 0 to 2,000 m."""
    came = (stands_at + 30) / SPEED
    time = np.arange(0, 2030 / SPEED + LAYOVER + 5, 5.0)
    along = np.interp(time, [0, came, came + LAYOVER, 2030 / SPEED + LAYOVER], [-30, stands_at, stands_at, 2000])
    return time_stops([Fixes(time, along, np.zeros(len(time), int))], [np.array(stops, float)], over=[True])[0]


@pytest.mark.parametrize("twins", [[], [1999], [1990, 2000]])
@pytest.mark.parametrize("short", [5, 55, 150])
def test_a_bus_has_arrived_when_it_lays_over_though_it_later_pulls_up(twins, short):
    arrival = timed([0, 1000, *twins, 2000], stands_at=2000 - short).arrival.time
    np.testing.assert_allclose(arrival[2:], (2030 - short - 50) / SPEED, atol=6)
    assert (np.diff(arrival) >= 0).all()


@pytest.mark.parametrize("twins", [[], [1], [0, 10]])
@pytest.mark.parametrize("past", [5, 55])
def test_a_bus_has_not_left_while_it_lays_over(twins, past):
    times = timed([0, *twins, 1000, 2000], stands_at=past)
    np.testing.assert_allclose(times.departure.time[:-2], LAYOVER + (30 + past + 50) / SPEED, atol=6)


def test_a_hold_further_out_is_part_of_the_run():
    assert timed([0, 1000, 2000], stands_at=1700).arrival.time[-1] == pytest.approx(LAYOVER + 1980 / SPEED, abs=6)
