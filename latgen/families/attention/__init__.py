"""Encoder-decoder models, such as Whisper."""
