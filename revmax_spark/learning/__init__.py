"""Learning each arc's probabilities from an action log. `learner.Learner` is the way in."""
