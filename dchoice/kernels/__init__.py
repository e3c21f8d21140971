"""Pure functions on arrays. They follow the precision of their inputs and never raise on values."""

from dchoice.kernels.ghk import ghk_log_prob

__all__ = ["ghk_log_prob"]
