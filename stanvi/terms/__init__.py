"""What a program adds to its target, found and changed by rewriting it."""
