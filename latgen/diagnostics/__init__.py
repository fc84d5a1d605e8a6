"""What `latgen doctor` runs."""
