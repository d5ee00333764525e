"""Showing on a fresh sample that each expected payment fits its budget: on RR sets, or by simulation."""
