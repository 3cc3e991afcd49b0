"""Where stanvi keeps what it has built."""

import os
from pathlib import Path


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    folder = Path(os.environ.get("STANVI_CACHE") or user_cache_path("stanvi"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder
