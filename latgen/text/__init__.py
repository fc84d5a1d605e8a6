"""People's text: its sentences, its words as they are read aloud, and its language."""
