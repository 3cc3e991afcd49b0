"""Proposals for what q should hold: its rank, its drivers and their layers."""
