"""Running cascades and races forward from their seeds."""
