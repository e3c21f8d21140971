"""A user's whole likelihood: the model, and the data as its function gets them."""
