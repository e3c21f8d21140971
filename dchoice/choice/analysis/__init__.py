"""What users quote, as functions of demand."""
