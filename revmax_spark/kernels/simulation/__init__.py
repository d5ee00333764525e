"""Simulating cascades forward from their seeds, for one ad or for rival ads that race for the same users."""
