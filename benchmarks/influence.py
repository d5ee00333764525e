"""Whether `learn` tells influence from coincidence: `python -m benchmarks.influence [--data FOLDER]`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import revmax_spark
from benchmarks.action_logs import DAY, Habits, World
from tests.instances import spark_session

MOST_ERROR, MOST_WITHOUT_INFLUENCE = 0.15, 0.1
USUAL = Habits(strength=0.5)
WORLDS = {
    "most come alone": USUAL,
    "a crowd comes alone": Habits(alone=100, strength=0.3),
    "slow, and cut short": replace(USUAL, delay=DAY, span=10 * DAY),
    "times to the day": replace(USUAL, delay=2 * DAY, life=6 * DAY, tick=DAY),
    "items and first actors differ": replace(USUAL, strength_spread=0.5, seed_strength=2),
    "no influence": replace(USUAL, strength=0),
}
WARNED = {"melcup": False, "lastfm": True, "douban": None, "ciao": None}


def warns(learnt: revmax_spark.Learning) -> bool:
    return any("no clear sign of influence" in warning for warning in learnt.summary["warnings"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"A folder with {', '.join(WARNED)}.")
    data, world, met = parser.parse_args().data, World.random(1000, random_seed=7), []
    with spark_session() as spark:
        for name, habits in WORLDS.items():
            log = world.timed_log(int(24_000 / habits.alone), habits, random_seed=7)
            learnt = revmax_spark.learn(spark, world.graph()[["src", "dst"]], log.drop(columns="alone"))
            total = learnt.to_pandas().filter(like="p_").to_numpy().sum()
            truth, usual = (each.strength * world.probabilities.sum() for each in (habits, USUAL))
            close = abs(total - truth) <= (MOST_ERROR * truth or MOST_WITHOUT_INFLUENCE * usual)
            met.append(close and warns(learnt) == (not truth))
            print(
                f"{name}: {log.alone.mean():.0%} alone; total {total:.0f}, truly {truth:.0f}; warned: {warns(learnt)}"
            )
            print(f"  {learnt.summary['traits']}")
        for name, warned in WARNED.items() if data else ():
            learnt = revmax_spark.learn(spark, data / name / "follows.csv.gz", data / name / "actions.csv.gz")
            met.append(warned in (None, warns(learnt)))
            print(f"\n{name}\n{learnt!r}")
    print(f"{sum(met)} of {len(met)} targets are met.")
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
