"""Learning each arc's probabilities from an action log. `learner.learn_from` is the way in."""
