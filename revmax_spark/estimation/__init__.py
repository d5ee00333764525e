"""The EM estimator shared by `learn`, `backtest` and a live night, whose feed is an action log with known seeds.

A user acts either spontaneously (the *background*), or some delay after a followee who persuaded them. The E step
(`credit.py`) divides each action's credit among those causes, and measures each cause's exposure time. The M step is
credit / exposure, shrunk toward a prior, for each bin of a curve (`curves.py`) and each rate factor (`factors.py`).
`learning` runs these steps over a log's shards, and `allocation.nights.belief` over a feed.
"""
