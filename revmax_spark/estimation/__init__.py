"""The estimator that `learn`, `backtest` and a live night share. A feed is an action log whose seeds are known.

A user acts either alone (the *background*), or some delay after a followee who persuaded them. The fit is EM. Its E
step (`credit`) shares each action among those causes, and measures for how long each cause was watched. Its M step
divides credit by exposure, drawn toward a prior: for each bin of a curve (`curves`), and for each factor of a rate
(`factors`). `learning` runs these steps over a log's shards, and `allocation.nights.belief` over a feed.
"""
