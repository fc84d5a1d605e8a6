"""Adapts a graph to a user's text and pronunciations. docs/vocabulary.md explains the method."""
