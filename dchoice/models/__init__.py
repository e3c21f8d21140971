"""Model families, and the parts that they share."""
