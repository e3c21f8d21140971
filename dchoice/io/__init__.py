"""From files and frames to clean columns."""
