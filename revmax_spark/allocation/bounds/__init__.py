"""Revenues that no allocation within the budgets can exceed."""
