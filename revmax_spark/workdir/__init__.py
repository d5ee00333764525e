"""The work folder, where the driver and executors share the graph and its RR sets, and the tasks that run on it."""
