import pytest
import torch

from torchmsvar import RunBatch
from torchmsvar.features.features import Features
from torchmsvar.models.model import prepared

DAYS, RUNS = 40, 80


@pytest.fixture
def line(model):
    return prepared(model).line


def days_of(surprise):
    """A run every 12 minutes from 06:00, with a minute on each link."""
    days, runs, _ = surprise.shape
    clock = (6 * 3600 + 720.0 * torch.arange(runs)).double().expand(days, -1)
    nobody, weekday = torch.full((days, runs), -1), torch.zeros(days, dtype=torch.long)
    values = torch.full_like(surprise, 60).masked_fill(surprise.isnan(), torch.nan)
    return RunBatch(values, clock, weekday, nobody, surprise[..., :0], torch.full((days,), runs))


def noise(line):
    return torch.randn(DAYS, RUNS, len(line.value_names), dtype=torch.float64)


def features_of(surprise, line, training):
    features = Features.learn(days_of(training), training, line, recent=True)
    every = torch.arange(surprise.shape[1]).expand(surprise.shape[:2])
    return features(days_of(surprise), surprise, torch.full_like(surprise, torch.nan), line, every)


def test_a_runs_features_depend_only_on_earlier_runs(line):
    surprise = noise(line)
    changed = torch.cat([surprise[:, :30], 3 * noise(line)[:, 30:]], 1)
    for before, after in zip(*(features_of(each, line, surprise) for each in (surprise, changed)), strict=True):
        torch.testing.assert_close(before[:, :31], after[:, :31])
        assert not torch.allclose(before[:, 31], after[:, 31])


def test_the_spread_evens_out_a_restless_time_of_day(line):
    surprise = noise(line)
    surprise[:, RUNS // 2 :] *= 2
    scores = (surprise / features_of(surprise, line, surprise)[1])[..., 1:]
    assert scores[:, -25:].std() / scores[:, :25].std() == pytest.approx(1, abs=0.1)


def test_a_restless_day_widens_the_spread_of_its_own_kind(line):
    calm, restless = noise(line), noise(line)
    restless[..., line.seconds] *= 1.5
    spread = features_of(restless, line, calm)[1][:, -1].mean(0)
    assert ((spread[line.seconds] > 1.3) & (spread[line.seconds] < 1.5)).all()
    torch.testing.assert_close(spread[line.loads], torch.ones_like(spread[line.loads]), atol=0.05, rtol=0)


def test_a_link_that_the_leaders_have_not_reached_has_a_wider_spread(line):
    surprise = noise(line)
    bunched = surprise.clone()
    bunched[:, -6:, -1] = torch.nan
    spread = features_of(bunched, line, surprise)[1][:, -1].mean(0)
    assert spread[-1] > 1.1 * spread[-3]
