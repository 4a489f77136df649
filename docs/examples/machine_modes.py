"""No buses: find when a pump was straining, from two sensors that sometimes drop out."""

import torch

import torchmsvar


def main() -> float:
    """Give the share of minutes whose mode is found."""
    torch.manual_seed(0)
    straining = (torch.rand(10, 200) < 0.03).cumsum(1) % 2 == 1
    readings = torch.zeros(10, 200, 2)
    for minute in range(1, 200):
        heat, vibration = readings[:, minute - 1].T
        load = straining[:, minute].float()
        readings[:, minute, 0] = 0.8 * heat + 0.1 * vibration + 0.3 * load + 0.3 * torch.randn(10)
        readings[:, minute, 1] = 0.3 * vibration + 1.5 * load + (0.4 + 0.6 * load) * torch.randn(10)
    readings[torch.rand(readings.shape) < 0.1] = torch.nan

    posterior = torchmsvar.sample_posterior(readings, states=2, chains=2, warmup=50, draws=200)
    rough = posterior.covariance.mean((0, 1))[:, 1, 1].argmax()
    found = posterior.regime_probabilities[..., rough] > 0.5
    return (found == straining)[:, 1:].float().mean().item()


if __name__ == "__main__":
    print(f"The mode is right in {main():.0%} of minutes.")
