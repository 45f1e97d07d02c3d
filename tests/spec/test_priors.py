"""The priors on scales."""

import numpy as np
import pytest
from chance import assert_follows
from twin import SCALE_PRIORS


@pytest.mark.parametrize(("prior", "distribution"), SCALE_PRIORS, ids=lambda p: type(p).__name__)
def test_draws_from_a_prior_follow_its_density(prior, distribution):
    assert_follows(prior.draw(np.random.default_rng(0), 20_000), distribution)
