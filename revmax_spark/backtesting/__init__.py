"""Backtesting: forecast each logged item's cascade from its first actions, and score it against what followed."""
