"""What all models of a `ChoicePanel` share: their base class, likelihoods and starts."""
