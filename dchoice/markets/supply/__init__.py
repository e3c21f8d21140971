"""Firms' costs and prices, and the outcomes that follow from them."""
