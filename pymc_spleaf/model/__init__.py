"""The description of a model: priors, components, planets and settings."""
