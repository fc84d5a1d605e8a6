"""Model families: all that differs between CTC models, transducers and any other kind."""
