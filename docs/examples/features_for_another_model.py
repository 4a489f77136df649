"""Regime probabilities and forecasts as features: which runs will be slow enough to miss a connection?"""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import torchmsvar


def main() -> tuple[float, float]:
    """Give a classifier's held-out log loss without the features and with them."""
    visits = torchmsvar.simulate(days=12, stops=10)
    model = torchmsvar.fit(visits, until="2025-03-07", states=2, chains=2, warmup=30, draws=200)

    # Each case is three consecutive runs, of which the last is seen only for its first three links.
    days = torchmsvar.collate_runs(list(model.dataset(visits[visits.service_date >= "2025-03-10"])))
    threes = {
        name: getattr(days, name)[:, :102].unflatten(1, (34, 3)).flatten(0, 1)
        for name in ("values", "clock", "vehicle", "extras")
    }
    cases = torchmsvar.RunBatch(**threes, weekday=days.weekday.repeat_interleave(34), lengths=torch.full((170,), 3))
    seen = torch.ones_like(cases.values, dtype=torch.bool)
    seen[:, -1, model.value_names.index("seconds_3") + 1 :] = False
    drawn = model(cases, seen, samples=100)

    is_link = [name.startswith("seconds") for name in model.value_names]
    trip, sampled = cases.values[:, -1, is_link].sum(-1), drawn.values[:, :, -1, is_link].sum(-1)
    slow = (trip > trip.median()).float()
    features = torch.cat([sampled.mean(0)[:, None], sampled.std(0)[:, None], drawn.regime_probabilities[:, -1, :1]], 1)
    features = (features - features.mean(0)) / features.std(0)

    def held_out_loss(x: torch.Tensor) -> float:
        torch.manual_seed(0)
        classifier = torch.nn.Linear(3, 1)
        optimiser = torch.optim.Adam(classifier.parameters(), lr=0.1, weight_decay=0.01)
        for _ in range(200):
            optimiser.zero_grad()
            binary_cross_entropy_with_logits(classifier(x[:102])[:, 0], slow[:102]).backward()
            optimiser.step()
        return binary_cross_entropy_with_logits(classifier(x[102:])[:, 0], slow[102:]).item()

    return held_out_loss(0 * features), held_out_loss(features)


if __name__ == "__main__":
    print("Held-out log loss: {:.2f} without the features, {:.2f} with them.".format(*main()))
