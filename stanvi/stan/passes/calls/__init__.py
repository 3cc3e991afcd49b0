"""Makes calls mean what they do in compiled Stan."""
