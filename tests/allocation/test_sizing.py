"""The sizes of samples, and the choice of a certificate by its cost. No set is drawn."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from revmax_spark.allocation.planner import Planner
from revmax_spark.allocation.simulations import Effort
from revmax_spark.allocation.sizing import sample_size
from revmax_spark.model.advertisers import Advertiser
from revmax_spark.model.diffusion import Diffusion
from revmax_spark.model.incentives import SharedColumns
from revmax_spark.model.problem import Ad, Problem
from revmax_spark.model.samples import Pool
from tests.instances import options_of

JOBS = {
    "one mixture, large budgets": (76_000, 3, 10, 1, 6000),
    "a hundred audiences": (4000, 4, 100, 100, 100),
    "a dense graph": (8000, 3000, 2, 1, 6000),
    "twenty mixtures": (1_200_000, 8, 20, 20, 12_000),
}
"""The users, the mean size of an RR set, the ads, their distinct diffusions, and each one's budget."""


def certificate_of(job, **options):
    users, mean_size, ads, diffusions, budget = JOBS[job]

    def pool(diffusion, purpose, sets, most=math.inf):
        return Pool(diffusion, purpose, math.ceil(sets / 64), 64, mean_size, users)

    sheet = [Ad(Advertiser(f"a{a}", budget, 1), Diffusion(strength=1 + a % diffusions)) for a in range(ads)]
    problem = Problem(users, sheet, SharedColumns([np.ones(users)], [0] * ads))
    return Planner(SimpleNamespace(pool=pool), None, None, options_of(**options), None).certificate(problem)


def members_of(certificate):
    pools = [*certificate.sizes.ranking(30), *certificate.held_out, *certificate.first_test_pools()]
    return sum(pool.members for pool in pools)


def test_a_sample_is_as_large_as_its_tolerance_needs_within_what_is_free_and_what_is_allowed():
    free, limit = Effort(1000, 0, math.inf), Effort(1_000_000, 0, math.inf)
    assert [sample_size(2, tolerance, 10, free, limit) for tolerance in (1, 0.02, 0.001)] == [100, 10_000, 100_000]


def test_the_exact_certificate_is_chosen_only_where_its_sets_cost_less_than_runs():
    assert [certificate_of(job).basis for job in JOBS] == ["exact", "simulation", "simulation", "simulation"]


@pytest.mark.parametrize("job", JOBS)
def test_a_looser_tolerance_never_brings_more_sets_nor_another_certificate(job):
    certificates = [certificate_of(job, tolerance=tolerance) for tolerance in (0.005, 0.01, 0.02, 0.05, 0.2, 0.9)]
    members = [members_of(certificate) for certificate in certificates]
    assert members == sorted(members, reverse=True)
    assert len({certificate.basis for certificate in certificates}) == 1


def test_twenty_mixtures_on_a_million_users_draw_few_sets_at_a_loose_tolerance():
    certificate = certificate_of("twenty mixtures", tolerance=0.02)
    assert sum(pool.sets for pool in [*certificate.sizes.ranking(30), *certificate.held_out]) < 60e6


@pytest.mark.parametrize("job", ["a hundred audiences", "a dense graph"])
def test_a_small_job_holds_under_a_gigabyte_of_sets(job):
    assert 4 * members_of(certificate_of(job)) < 1e9
