"""Drawing RR sets."""
