"""The conditional layer, which rescales parameters one by one."""
