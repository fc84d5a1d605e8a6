"""Turns what a user names into a model, an LM or a graph."""
