"""What the embedded engine is known to let pass, looked for once it has loaded a program."""
