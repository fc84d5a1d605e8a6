"""Audio to CTC scores: features, latgen's own network, and adapters for other people's."""
