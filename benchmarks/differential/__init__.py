"""The embedded engine against programs that CmdStan's compiler and library have built."""
