"""What q should hold: its rank, its links, its drivers and their layers."""
