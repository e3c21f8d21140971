"""Draws a small study, spells it in two ways, and compares all that the two results can say.

    python -m bench.spellings [first seed] [count] [family]

`studies` draws and respells, `answers` calls every public method, and `faults` compares.
"""
