"""What stanvi reads from a Stan program's text."""
