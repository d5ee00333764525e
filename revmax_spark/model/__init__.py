"""Plain data that the other packages share: the graph, the ads, the problem, and the records of a summary."""
