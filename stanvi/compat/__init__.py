"""CmdStanPy's `CmdStanModel`, with no CmdStan and no compiler."""

from stanvi.compat.model import CmdStanModel

__all__ = ["CmdStanModel"]
