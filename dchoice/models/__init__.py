"""The public models: presets of the parts, and the families that have machinery of their own."""
