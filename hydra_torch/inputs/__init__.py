"""What a caller passes, and how it reaches the ranks."""
