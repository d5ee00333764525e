"""Forecasts of real cascades from their first actions, judged by what followed."""
