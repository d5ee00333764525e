"""Parsing delimited text files, such as CSV and edge lists, into Arrow columns."""
