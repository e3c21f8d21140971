"""Drawing from a hierarchical posterior."""
