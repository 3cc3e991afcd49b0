"""The maps that chains learn from their own draws and gradients. Begin with `learning.py`."""
