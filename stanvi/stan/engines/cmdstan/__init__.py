"""An installed CmdStan as the native engine's toolchain, with the C++ that adapts its models."""
