import numpy as np
import pandas as pd
import pytest

from torchmsvar import InputError

TIME = "actual_arrival_time"


def events(table):
    return table.sort_values(TIME, kind="stable").astype(str).to_dict("records")


def assert_equal(live, model, rows, at):
    expected = model.forecast(pd.DataFrame(rows), at, samples=40).samples_frame()
    assert len(expected)
    pd.testing.assert_frame_equal(live.forecast(at, samples=40).samples_frame(), expected)


@pytest.mark.parametrize("dropped", [[], ["departure_load"], ["service_date", "trip_stop_sequence"]])
def test_late_repeated_corrected_and_shuffled_events_give_the_batch_forecast(model, day, dropped):
    rng, live, sent = np.random.default_rng(0), model.live(), []
    stream = events(day[:96].drop(columns=dropped))
    stream += [event | {"departure_load": "33"} for event in stream[5:40:6] if not dropped] + stream[50:54]
    stream = [stream[index] for index in np.argsort(np.arange(len(stream)) + rng.exponential(6, len(stream)))]
    for number, event in enumerate(stream):
        live.update(event)
        sent.append(event)
        if number % 12 == 11 or number == len(stream) - 1:
            assert_equal(live, model, sent, min(live.latest - pd.Timedelta("1s"), day[TIME][90]))
    assert_equal(live, model, sent, day[TIME][20])
    restarted = model.live()
    restarted.update(sent)
    assert_equal(restarted, model, sent, day[TIME][90])


def test_a_repeat_or_another_route_changes_nothing(model, day):
    live, (first, second, *_) = model.live(), events(day[:8])
    assert [live.update(each) for each in (first, second, first, second | {"route_id": "other"})] == [
        True,
        True,
        False,
        False,
    ]


def test_memory_is_bounded_over_days_and_the_day_turns(model, visits):
    live, early = model.live(), visits[visits.trip_id_performed < "T006"]
    for _, one_day in early.groupby("service_date"):
        live.update(one_day)
        assert_equal(live, model, one_day, one_day[TIME].iloc[26])
    assert sum(map(len, live._state._cache._rows.values())) == 3 * len(one_day)


@pytest.mark.parametrize(
    "change", [{TIME: "soon"}, {"stop_id": None}, {"departure_load": [1]}, {TIME: "2025-03-07T06:30Z"}]
)
def test_a_bad_event_is_refused_and_leaves_no_trace(model, day, change):
    live, stream = model.live(), events(day[:5])
    live.update(stream[:3])
    with pytest.raises(InputError):
        live.update([stream[3], stream[4] | change])
    assert_equal(live, model, stream[:3], live.latest)


def test_a_plan_holds_until_its_bus_is_seen(model, day):
    live, first = model.live(), events(day[:1])[0]
    live.plan({"T001": "2025-03-07 06:00"})
    assert live.forecast("2025-03-07 05:55").to_frame().stop_position.min() == 1
    live.update(first)
    assert live.forecast().to_frame().stop_position.tolist() == list(range(2, 9))


def test_a_mistyped_year_does_not_hold_the_clock(model, day):
    live, (first, second) = model.live(), events(day[:2])
    live.update(first | {"trip_id_performed": "typo", "service_date": "2052-03-07", TIME: "2052-03-07 06:00:00"})
    live.update(second)
    assert live.latest == day[TIME][1]
