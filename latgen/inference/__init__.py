"""`Recognizer` and its streams."""
