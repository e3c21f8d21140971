"""From a panel of choices and a model's formulas to arrays."""
