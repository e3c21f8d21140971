"""From a log of purchases to choice occasions."""
