"""A neural network supplies covariates, and is trained through `MarkovSwitchingVAR.log_prob`."""

import torch
from torch import nn

import torchmsvar
from torchmsvar.distributions import MarkovSwitchingVAR


class ClockedVAR(nn.Module):
    """Two regimes, whose means a small network moves with the time of day."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 3))
        self.logits, self.coef = nn.Parameter(torch.eye(2)), nn.Parameter(torch.zeros(2, dim, dim))
        self.intercept, self.log_variance = nn.Parameter(0.1 * torch.randn(2, dim)), nn.Parameter(torch.zeros(2, dim))
        self.covariate_coef = nn.Parameter(0.1 * torch.randn(2, dim, 3))

    def forward(self, y: torch.Tensor, days: torchmsvar.RunBatch) -> torch.Tensor:
        """The mean log density of a value."""
        series = MarkovSwitchingVAR(
            transition=self.logits.softmax(-1),
            coef=self.coef,
            intercept=self.intercept,
            covariance=self.log_variance.exp().diag_embed(),
            first=y[:, 0],
            steps=y.shape[1] - 1,
            lengths=days.lengths - 1,
            covariates=self.network((days.clock[:, 1:, None] / 3600 - 14) / 2),
            covariate_coef=self.covariate_coef,
        )
        return series.log_prob(y[:, 1:]).sum() / ((days.lengths - 1).sum() * y.shape[-1])


def main() -> tuple[float, float]:
    """Train on four days, and give the fifth's log density before and after."""
    torch.manual_seed(0)
    dataset = list(torchmsvar.RunDataset(torchmsvar.simulate(days=5, stops=5, headway_minutes=15)))
    train, test = (torchmsvar.collate_runs(days).to(dtype=torch.float32) for days in (dataset[:4], dataset[4:]))
    logs = [days.values[..., 1:].log1p() for days in (train, test)]  # Without the headway, which a first run lacks.
    y_train, y_test = ((each - logs[0].mean((0, 1))) / logs[0].std((0, 1)) for each in logs)

    model = ClockedVAR(y_train.shape[-1])
    before, optimiser = model(y_test, test).item(), torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(100):
        optimiser.zero_grad()
        (-model(y_train, train)).backward()
        optimiser.step()
    return before, model(y_test, test).item()


if __name__ == "__main__":
    print("Held-out log density per value: {:.2f} before training, {:.2f} after.".format(*main()))
