"""Building the follow graph from a table of arcs or from a graph object."""
