"""Choosing seeds on RR sets, and bounding what any choice can earn."""
