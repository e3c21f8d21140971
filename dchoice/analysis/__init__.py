"""What users quote, as functions of demand. Nothing here names a model."""
