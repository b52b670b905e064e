"""What users send, from bytes to checked values. The command line uses it too, so it needs no FastAPI."""
