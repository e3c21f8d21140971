"""The logit presets."""
