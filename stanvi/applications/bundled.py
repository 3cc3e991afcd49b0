"""The Stan programs that come with stanvi."""

from pathlib import Path

from stanvi.errors import one_of

_PACKAGE = Path(__file__).resolve().parent.parent


def model_path(name: str) -> Path:
    """A bundled file, such as ``"eight_schools"`` (the program) or ``"eight_schools.json"``."""
    installed = _PACKAGE / "stan_models"
    folder = installed if installed.is_dir() else _PACKAGE.parent / "stan_models"  # in a checkout
    files = {path.name.removesuffix(".stan"): path for path in sorted(folder.iterdir())}
    return files[one_of("name", str(name).removesuffix(".stan"), files)]
