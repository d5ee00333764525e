"""Choosing seeds: a ranked sample of RR sets, and the greedy search that is a function of it."""
