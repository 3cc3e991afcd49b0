"""Type aliases shared by every folder."""

from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.floating[Any]]
AnyArray = npt.NDArray[Any]
