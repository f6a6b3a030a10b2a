"""What each method takes from a window."""
