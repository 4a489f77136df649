"""A layover is no part of a run, wherever in the terminal the bus takes it."""

import numpy as np
import pytest

from torchmsvar.gtfs.paths import PatternPath
from torchmsvar.matching.stop_times import Fixes, time_stops

SPEED, LAYOVER = 10, 900


def timed(stops, stands_at, loops=(0, 0)):
    """A bus that is heard every 5 s, and stands at one place on its way from just short of 0 to the last stop."""
    came = (stands_at + 30) / SPEED
    ended = (stops[-1] + 30) / SPEED + LAYOVER
    time = np.arange(0, ended + 5, 5.0)
    along = np.interp(time, [0, came, came + LAYOVER, ended], [-30, stands_at, stands_at, stops[-1]])
    fixes = Fixes(time, along, np.zeros(len(time), int))
    return time_stops([fixes], [np.array(stops, float)], [loops], over=[True])[0]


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


# The path passes 30 m from the last stop, and then goes 370 m round the block to it.
LOOP = np.array([(0, 0), (2100, 0), (2100, 100), (2000, 100), (2000, 30)], float)
LOOP_STOPS = np.array([(0, 0), (1000, 0), (1700, 0), (2000, 30)], float)


def test_a_bus_has_arrived_when_it_lays_over_beside_the_last_stop_with_a_loop_still_to_go():
    path = PatternPath(LOOP_STOPS, LOOP)
    arrival = timed(path.stops, stands_at=2000, loops=path.loops).arrival.time
    assert arrival[-1] == pytest.approx((2030 - 50) / SPEED, abs=6)


def test_a_bus_has_not_left_while_it_lays_over_beside_the_origin_after_a_loop():
    path = PatternPath(LOOP_STOPS[::-1], LOOP[::-1])
    departure = timed(path.stops, stands_at=370, loops=path.loops).departure.time
    assert departure[0] == pytest.approx(LAYOVER + (400 + 50) / SPEED, abs=6)


def test_a_pass_by_the_last_stop_before_another_call_is_no_loop():
    path = PatternPath(np.insert(LOOP_STOPS, 3, (2100, 50), axis=0), LOOP)
    arrival = timed(path.stops, stands_at=2000, loops=path.loops).arrival.time
    assert arrival[-1] > LAYOVER
