"""The models that users build, and how they are fitted."""
