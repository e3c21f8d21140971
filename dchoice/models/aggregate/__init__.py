"""The logit for market shares (Berry, Levinsohn and Pakes 1995; Guhl 2019)."""
