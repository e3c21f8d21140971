"""Pure functions on arrays. They follow the precision of their inputs and never raise on values."""

from dchoice.kernels.bellman import solve_bellman
from dchoice.kernels.ghk import ghk_log_prob
from dchoice.kernels.kalman import kalman_filter, kalman_smoother
from dchoice.kernels.shares import invert_shares

__all__ = ["ghk_log_prob", "invert_shares", "kalman_filter", "kalman_smoother", "solve_bellman"]
