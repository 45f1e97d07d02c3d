"""The proposal that importance sampling and the sweep share."""

import numpy as np
from chance import assert_near
from scipy import stats

from marginalstan.inference.proposal import Proposal


def test_a_proposal_draws_from_its_own_density():
    rng = np.random.default_rng(0)
    first = rng.normal(size=3000)
    proposal = Proposal.fitted(
        np.column_stack([first, first**2 / 2 + np.exp(first / 3) * rng.normal(size=3000)]), np.ones(3000)
    )
    x = proposal.draw(rng, 100_000)
    for corner in ([-1, -1], [-3, 1], [1, 0], [-1, 3]):
        area = ((x > corner) & (x < np.add(corner, 2))).all(axis=1) / np.exp(proposal.log_density(x).clip(-50))
        assert_near(area.mean(), 4, stats.sem(area))
        assert stats.sem(area) < 0.8
