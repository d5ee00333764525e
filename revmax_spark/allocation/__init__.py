"""Choosing each ad's seeds, certifying that they fit its budget, and bounding what any choice could earn."""
