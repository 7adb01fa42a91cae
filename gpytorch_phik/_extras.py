"""Optional dependencies, imported on first use."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of this package provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which comes with the '{extra}' extra "
            f'of gpytorch-phik. In the project\'s folder, run: pip install ".[{extra}]"'
        ) from error
