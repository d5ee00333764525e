"""Parsing and checking the values in a table's columns: ids, numbers, money and times."""
