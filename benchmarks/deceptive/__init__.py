"""Posteriors with known answers, each built to fool a verdict that looks only where q has draws."""
