"""Records as agencies keep them give the same runs as tidy ones."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar

TIME, TRIP, SEQUENCE = "actual_arrival_time", "trip_id_performed", "trip_stop_sequence"


@pytest.fixture
def tidy(day):
    return day[["service_date", TRIP, SEQUENCE, "stop_id", "vehicle_id", TIME, "departure_load"]]


def values(records):
    return torchmsvar.RunDataset(records)[0].values


def faults(records):
    return torchmsvar.inspect(records).faults.to_string()


HABITS = {
    "trip ids that are blocks": lambda t: t.assign(**{TRIP: t.vehicle_id}),
    "two buses on one id": lambda t: t.assign(**{TRIP: t[TRIP].replace("T011", "T010")}),
    "a vehicle swapped mid-trip": lambda t: t.assign(
        vehicle_id=t.vehicle_id.mask((t[TRIP] == "T010") & (t[SEQUENCE] > 4), "spare")
    ),
    "only vehicle, stop and time": lambda t: t[["vehicle_id", "stop_id", TIME, "departure_load"]],
    "a renumbered terminal": lambda t: t.assign(
        stop_id=t.stop_id.mask((t.stop_id == "S08") & (t[TRIP] < "T030"), "old")
    ),
    "placeholder dates": lambda t: t.assign(**{TIME: t[TIME].dt.strftime("1900-01-01 %H:%M:%S")}),
    "dates split over columns": lambda t: t.drop(columns="service_date").assign(
        year=2025, month=3, day=7, **{TIME: t[TIME].dt.strftime("%H:%M:%S")}
    ),
    "a cancelled trip": lambda t: pd.concat(
        [t, t[:8].assign(**{TRIP: "x", "vehicle_id": "x", "schedule_relationship": "Canceled"})]
    ),
    "thousands separators": lambda t: t.assign(stop_id=np.where(t[TRIP] < "T050", "1,0", "10") + t.stop_id.str[1:]),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_changes_no_run(tidy, habit):
    torch.testing.assert_close(values(HABITS[habit](tidy)), values(tidy), equal_nan=True)


def test_a_dead_counter_is_not_an_empty_bus(tidy):
    dead = tidy.assign(departure_load=tidy.departure_load.mask(tidy.vehicle_id == "V02", 0))
    assert "counter stays at zero" in faults(dead)
    assert values(dead)[:, 1::2].isnan().all(1).sum() == (tidy.vehicle_id == "V02").sum() / 8


def test_a_layover_is_not_link_time(tidy):
    early = tidy[TIME].mask(tidy[SEQUENCE] == 1, tidy[TIME] - pd.Timedelta("4min"))
    torch.testing.assert_close(
        values(tidy.assign(actual_departure_time=tidy[TIME], **{TIME: early})), values(tidy), equal_nan=True
    )


def test_unknown_columns_get_a_block_to_paste(tidy):
    with pytest.raises(torchmsvar.InputError, match=r"(?s)\[data\.columns\].*Zeitpunkt"):
        torchmsvar.read_visits(tidy.rename(columns={TIME: "Zeitpunkt", "stop_id": "Haltestelle"}))
