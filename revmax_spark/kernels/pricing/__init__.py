"""Estimating every user's spread, for prices. docs/prices.md has the method."""
