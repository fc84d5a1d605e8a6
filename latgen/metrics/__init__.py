"""How good transcripts, confidences and keyword hits are."""
