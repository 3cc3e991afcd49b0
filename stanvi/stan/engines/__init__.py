"""From a program and its data to a loaded BridgeStan model."""
