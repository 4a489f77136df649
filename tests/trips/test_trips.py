import numpy as np
import pandas as pd
import pytest
import torch

import torchmsvar
from tests.support import fault_counts, tiny_table
from torchmsvar import Config, InputError, RunDataset, collate_runs
from torchmsvar.core.faults import Faults
from torchmsvar.features.transforms import NormalScores, SampledCells
from torchmsvar.models.reading import read_history
from torchmsvar.trips.survey import survey

NAN = np.nan


def surveyed(table, **data):
    config, faults = Config.load(data=data), Faults()
    runs = survey(read_history(table, config, None, faults), config.data, config.model, faults, "The table")[1]
    return runs.layout.line, runs, fault_counts(faults)


def with_odd_run(pattern, odd):
    """Five regular runs, then one that makes other stops. Gives that run's minutes and loads by position."""
    extra = tiny_table(odd, trips=1, start="2025-03-03 10:00:00").assign(trip_id_performed="odd")
    line, runs, faults = surveyed(pd.concat([tiny_table(pattern, trips=5), extra]))
    assert line.stops == tuple(pattern)
    return (runs.times[-1] % 3600) / 60, runs.loads[-1], faults


@pytest.mark.parametrize(
    ("pattern", "odd", "minutes", "loads", "fault"),
    [
        ("ABA", "ABA", [0, 1, 2], [1, 2, 3], None),
        ("ABCA", "BCA", [NAN, 0, 1, 2], [NAN, 1, 2, 3], "runs that start after the origin"),
        ("ABCA", "AABCA", [0, 2, 3, 4], [2, 3, 4, 5], "second visits to a stop"),
        ("ABC", "ABBC", [0, 1, 3], [1, 3, 4], "second visits to a stop"),
        ("ABCC", "ABCC", [0, 1, 2, 3], [1, 2, 3, 4], None),
        ("ABCD", "AB", [0, 1, NAN, NAN], [1, 2, NAN, NAN], "runs that end before the last stop"),
        ("ABCD", "ACD", [0, NAN, 1, 2], [1, NAN, 2, 3], "skipped or missed stops"),
        ("ABCD", "AXCD", [0, NAN, 2, 3], [1, NAN, 3, 4], "visits to stops off the pattern"),
    ],
)
def test_visits_are_placed_by_position(pattern, odd, minutes, loads, fault):
    found = with_odd_run(pattern, odd)
    np.testing.assert_array_equal(found[:2], [minutes, loads])
    assert found[2][fault] == 1 if fault else not found[2]


def test_drifting_counters_become_holes_and_are_counted():
    table = tiny_table(trips=40)
    table.loc[[0, 3, 6, 9], "departure_load"] = [-2, 466, np.inf, -0.5]
    _, runs, faults = surveyed(table)
    np.testing.assert_array_equal(runs.loads[:5, 0], [NAN, NAN, NAN, 0, 1])
    assert faults == {"implausible loads": 3, "slightly negative loads": 1}
    assert surveyed(table, max_load=500)[1].loads[1, 0] == 466


@pytest.mark.parametrize("shift", [-300, 300])
def test_one_wrong_time_costs_one_visit(shift):
    table = tiny_table("ABCDEF", trips=5)
    table.loc[2, "actual_arrival_time"] += pd.Timedelta(seconds=shift)
    _, runs, faults = surveyed(table)
    assert np.isnan(runs.times).nonzero() == (0, 2)
    assert faults == {"times out of order": 1}


def test_an_implausible_link_is_a_hole_and_a_long_gap_is_capped():
    table = tiny_table(trips=6)
    table.loc[2, "actual_arrival_time"] += pd.Timedelta(minutes=40)
    table.loc[15:, "actual_arrival_time"] += pd.Timedelta(hours=9)
    values = RunDataset(table)[0].values
    np.testing.assert_array_equal(values[[0, 1, 5]], [[NAN, 1, 60, 2, NAN], [600, 1, 60, 2, 60], [7200, 1, 60, 2, 60]])


def test_a_changed_pattern_wins_and_older_days_keep_the_links_that_remain():
    days = [tiny_table("ABCE" if day < 8 else "ABCDE", 5, f"2025-03-{day + 1:02d} 08:00") for day in range(12)]
    dataset = RunDataset(pd.concat(days))
    assert dataset.value_names[-1] == "seconds_4"
    np.testing.assert_array_equal(dataset[0].values[0, 2::2], [60, 60, NAN, NAN])


def test_the_pattern_is_found_when_no_run_is_whole():
    visits = torchmsvar.simulate(days=3, stops=30)
    assert surveyed(visits.sample(frac=0.7, random_state=0))[0].stops == tuple(visits.stop_id.unique())


def test_limits_on_stops_and_runs_are_stated():
    with pytest.raises(InputError, match="more than 300 stops on a route"):
        surveyed(tiny_table([f"s{n}" for n in range(301)], 3))
    with pytest.raises(InputError, match="more than 2,000 runs of a route in a day"):
        surveyed(tiny_table("AB", 2001))


def test_a_data_loader_pads_days(visits):
    dataset = RunDataset(visits.drop(visits.index[:80]))
    batch = next(iter(torch.utils.data.DataLoader(dataset, batch_size=2, collate_fn=collate_runs)))
    assert batch.lengths.tolist() == [len(dataset.trips[1]) - 10, len(dataset.trips[1])]
    assert batch.values[0, -10:].isnan().all()
    assert batch.weekday.tolist() == [0, 1]


def decode(transform, scores, known=None):
    """Each row is a run with one sample."""
    runs, dim = scores.shape
    known = torch.full_like(scores, torch.nan) if known is None else known
    column = torch.arange(dim)[:, None].expand(-1, runs)
    times, loads = (SampledCells(0 * column[first::2].flatten(), column[first::2].flatten()) for first in (0, 1))
    values = torch.empty_like(scores.T)
    values[::2] = transform.decode_times(scores.T[::2].reshape(-1, 1), times).view(-1, runs)
    given = [runs] * (dim // 2), known.T[1::2].flatten(), scores.new_zeros(runs)
    values[1::2] = transform.decode_loads(scores.T[1::2].reshape(-1, 1), loads, *given).view(-1, runs)
    return values.T


def test_normal_scores_invert_and_keep_point_masses(visits):
    line = surveyed(visits)[0]
    values = torch.cat([day.values[1:] for day in RunDataset(visits)])
    transform = NormalScores.learn(values, line)
    scores = transform.encode(values)
    inside = scores.abs() < 3
    decoded = decode(transform, scores, values)
    torch.testing.assert_close(decoded[inside], values[inside], atol=0.06, rtol=1e-3)
    drawn = decode(transform, 2 * torch.randn(5000, values.shape[1]).double())
    assert drawn.min() >= 0
    plain = decode(transform, torch.randn(20_000, values.shape[1]).double())
    unchanged = [(each[:, line.loads].diff() == 0).double().mean().item() for each in (plain, values)]
    assert unchanged[0] == pytest.approx(unchanged[1], abs=0.025)


def test_the_simulator_conserves_passengers_and_bunches():
    visits = torchmsvar.simulate(days=5, stops=25, headway_minutes=5)
    assert visits.departure_load.between(0, 80).all()
    assert (visits.departure_load[visits.stop_id == "S25"] == 0).all()
    headway = visits.groupby(["service_date", "stop_id"]).actual_arrival_time.diff().dt.total_seconds()
    assert headway[visits.stop_id == "S25"].std() > 2 * headway[visits.stop_id == "S01"].std()
    by_hour = visits.groupby(visits.actual_arrival_time.dt.hour).departure_load.mean()
    assert by_hour[8] > 1.4 * by_hour[12]
