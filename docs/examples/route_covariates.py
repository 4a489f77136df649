"""A small network supplies a route model's covariate, and is trained through `RouteModel.log_prob`.

On the simulated route, some runs are slowed by a fifth. The model is fitted to records that say which. In service there
are only three noisy sensors. The network learns what to make of them from the forecasts' loss alone.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchmsvar


def with_slow_runs(visits: pd.DataFrame) -> pd.DataFrame:
    """Slow three runs in ten, and flag them in the column `slow`."""
    times = pd.to_datetime(visits["actual_arrival_time"])
    by_run = times.groupby([visits["service_date"], visits["trip_id_performed"]])
    slow = (np.random.default_rng(0).random(by_run.ngroups) < 0.3)[by_run.ngroup()].astype(int)
    return visits.assign(slow=slow, actual_arrival_time=times + 0.2 * slow * (times - by_run.transform("min")))


def read_sensors(slow: Tensor) -> Tensor:
    """One rises on a slow run, one falls, and one says nothing."""
    return slow.float()[..., None] * torch.tensor([2.0, -1.5, 0.0]) + 0.6 * torch.randn(*slow.shape, 3)


def main() -> tuple[float, float]:
    """Give the held-out loss with the covariate at its average, and with the network's."""
    torch.manual_seed(0)
    visits = with_slow_runs(torchmsvar.simulate(days=21, stops=6, headway_minutes=20))
    model = torchmsvar.fit(visits, torchmsvar.Config.load(model={"covariates": ["slow"]}), until="2025-03-16")
    column = model.extra_names.index("slow")
    network = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1), nn.Sigmoid())

    def batches(days: pd.Series) -> list[tuple[torchmsvar.RunBatch, Tensor, Tensor]]:
        """Runs, what had been seen of them, and the sensors' readings."""
        moments = model.moments(visits[days], every_minutes=23)
        loader = DataLoader(moments, batch_size=64, shuffle=True, collate_fn=moments.collate)
        return [(runs, seen, read_sensors(runs.extras[..., column].nan_to_num())) for runs, seen in loader]

    def loss(runs: torchmsvar.RunBatch, seen: Tensor, guess: Tensor) -> Tensor:
        """For each moment, minus the log density of what was still to come."""
        extras = guess.where(torch.arange(runs.extras.shape[-1]) == column, runs.extras)
        return -model.log_prob(runs._replace(extras=extras), seen)

    is_training = visits["service_date"] <= "2025-03-16"
    optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
    for runs, seen, sensors in batches(is_training) * 6:
        optimiser.zero_grad()
        loss(runs, seen, network(sensors)).mean().backward()
        optimiser.step()

    with torch.no_grad():
        held_out = batches(~is_training)
        without = torch.cat([loss(runs, seen, torch.tensor(torch.nan)) for runs, seen, _ in held_out])
        supplied = torch.cat([loss(runs, seen, network(sensors)) for runs, seen, sensors in held_out])
    return without.mean().item(), supplied.mean().item()


if __name__ == "__main__":
    print("Held-out loss per moment: {:.2f} with the average covariate, {:.2f} with the network's.".format(*main()))
