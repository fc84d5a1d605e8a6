"""latgen beside its peers: run the modules `search` and `speech`."""
