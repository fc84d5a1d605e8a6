"""Words from phone lattices (Demuynck, Van Compernolle and Van hamme 2006)."""
