"""The `stanvi` command. It exits with 0, with 2 on a user's error, or with 130 if interrupted."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from stanvi.cli.arguments import build_parser
from stanvi.cli.diverting import output_to_stderr
from stanvi.errors import StanVIError
from stanvi.support.runtime import terminating_as_interrupt


@terminating_as_interrupt()
def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    # A name that the terminal can't show is no reason to fail.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        notes.append(str(message))
        print(f"stanvi: warning: {message}", file=sys.stderr)

    try:
        options = build_parser().parse_args(words)
        from stanvi.cli import commands
        from stanvi.support.memory import explaining_lack_of_memory

        chatter = output_to_stderr() if options.json else contextlib.nullcontext()
        # The command has the process to itself, so no other thread swaps the warning filters.
        with warnings.catch_warnings(), chatter, explaining_lack_of_memory():
            warnings.showwarning = show
            output = getattr(commands, options.command)(options)
        print(
            json.dumps({**output.record, "warnings": notes}, indent=1)
            if options.json
            else output.text
        )
        sys.stdout.flush()
    except StanVIError as error:
        print(f"stanvi: error: {error}", file=sys.stderr)
        if "--json" in words:
            print(json.dumps({"error": str(error)}))
        return 2
    except KeyboardInterrupt:
        print("stanvi: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `stanvi summary fit.nc | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return int(output.status)
