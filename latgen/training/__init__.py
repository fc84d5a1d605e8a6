"""Trains the acoustic model from lhotse manifests. Needs the `train` extra."""
