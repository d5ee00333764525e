"""Spark sessions, jobs, DataFrames and catalog tables. No other folder of the package imports PySpark."""
