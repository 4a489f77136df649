import numpy as np
import pandas as pd

import torchmsvar

TIME, LOAD = "actual_arrival_time", "departure_load"


def test_filled_values_are_flagged_ordered_calibrated_and_beat_interpolation(model, day):
    rng = np.random.default_rng(0)
    removed = (rng.random(len(day)) < 0.3) & day.trip_stop_sequence.between(2, 7)
    filled = torchmsvar.impute(model, day[~removed])
    assert filled.arrival_imputed.tolist() == filled.load_imputed.tolist() == removed.tolist()
    pd.testing.assert_frame_equal(filled[~removed][[TIME, LOAD]], day[~removed][[TIME, LOAD]], check_dtype=False)
    for column in (TIME, "arrival_q05", "arrival_q95"):
        assert (filled.groupby("trip_id_performed")[column].diff().dropna() >= pd.Timedelta(0)).all()

    for column, prefix, unit in ((TIME, "arrival", pd.Timedelta("1s")), (LOAD, "load", 1)):
        ours, line = (
            ((guess - day[column]) / unit)[removed].abs().mean()
            for guess in (filled[column], day[column].mask(removed).interpolate())
        )
        assert ours < 0.9 * line
        assert 0.8 < day[column].between(filled[f"{prefix}_q05"], filled[f"{prefix}_q95"])[removed].mean() < 0.97


def test_the_ends_of_a_run_are_filled_unless_declined(model, day):
    part = day[:24].drop(index=[8, 9, 15])
    filled = torchmsvar.impute(model, part)
    assert (filled[TIME] - day[TIME][:24]).abs().max() < pd.Timedelta("2min")
    assert filled[TIME][8:16].is_monotonic_increasing
    assert len(torchmsvar.impute(model, part, ends=False)) == len(part)


def test_inspect_counts_each_fault_and_says_which_routes_cannot_be_fitted(visits):
    visits.loc[3, LOAD] = 466
    found = torchmsvar.inspect(pd.concat([visits.drop(index=12), visits[:16].assign(route_id="rare")]))
    assert found.routes[["route_id", "days", "patterns", "stops"]].to_numpy().tolist() == [
        ["SIM", 7, 2, 8],
        ["rare", 1, 1, 8],
    ]
    assert ["too few runs" in problem for problem in found.routes.problem] == [False, True]
    assert found.patterns.used.tolist() == [True, False, True]
    missed = found.faults.set_index("kind").loc["skipped or missed stops"]
    assert (missed["count"], missed.example) == (1, "2025-03-03, trip T002, position 5")
