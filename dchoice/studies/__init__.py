"""Whatever fits a model more than once: sweeps, bootstraps, folds, bounds and tests."""
