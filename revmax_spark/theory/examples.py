"""Two tiny instances: one meets the paper's bound for the cost-agnostic greedy exactly, and one breaks it."""

from revmax_spark.model.advertisers import Advertiser
from revmax_spark.theory.algorithms import Instance
from revmax_spark.theory.spread import ExactSpread


def tightness_instance() -> Instance:
    """Return an instance on which the cost-agnostic greedy earns exactly its bound, half of the optimum.

    The greedy earns 3 with {b}, and the optimum is 6 with {a, c}. It is rebuilt from the paper's text: budget 7, cpe 1,
    certain arcs, r = 1, R = 2 and curvature 1.
    """
    arcs = [("a", "w"), ("a", "x"), ("b", "x"), ("b", "y"), ("c", "y"), ("c", "z")]
    incentives = {"b": 4, "a": 0.5, "c": 0.5, "w": 2, "x": 2, "y": 2, "z": 2}  # b is first, so it wins the tie.
    spread = ExactSpread(dict.fromkeys(arcs, 1.0))
    return Instance(incentives, [Advertiser("ad", budget=7, cpe=1)], spread, lambda _, user: incentives[user])


def counterexample_instance() -> Instance:
    """Return an instance on which the cost-agnostic greedy earns less than the paper's bound promises.

    The greedy earns 2.1 with {a, x}, the optimum is 3 with {b, y}, and the bound promises 3/4 of that. The instance has
    no ties, its incentives are linear, and each user alone fits the budget.
    """
    spread = ExactSpread({("a", "x"): 1.0, ("a", "y"): 0.1, ("b", "x"): 1.0})
    return Instance("abxy", [Advertiser("ad", budget=6, cpe=1)], spread, lambda ad, user: spread(ad, [user]))
