"""`sample` on every suite, against a baseline of errors, verdicts and evaluations."""
