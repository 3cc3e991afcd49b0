"""The figures and table of Smith & Loaiza-Maya, with `conditional=False` throughout."""
