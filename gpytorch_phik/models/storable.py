"""Saving and loading a model. `saving.py` has the fields of the file."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from .._tensors import outside_inference_mode
from ..io.archive.container import decoding, read_archive, write_archive
from . import saving
from .conditioned import ConditionedGP
from .saved_correction import correction_options

_Model = TypeVar("_Model", bound="StorableGP")


class StorableGP(ConditionedGP):
    """A subclass names itself in `_content`, and gives `_saved` and `_restore`."""

    def save(self, path: str | os.PathLike) -> None:
        """Write the model with its ensemble and readings. If that fails, an old file stays.

        Raises:
            TypeError: If the model or its ensemble holds code, as a subclass or a function does.
            OSError: If the file cannot be written.
        """
        write_archive(path, saving.content_of(type(self)), self._contents())

    def _contents(self) -> dict[str, Any]:
        data = saving.encode(self._data(), self.likelihood, self.observation_model)
        self._prior()  # refuses a mean, or a kernel of other runs
        saving.check_classes(self)
        fields, kept = self._saved()
        return data | fields | saving.encode_hyperparameters(self, self._hyperparameters(), kept)

    @classmethod
    @outside_inference_mode()
    def load(cls: type[_Model], path: str | os.PathLike, *, correction: Any = None) -> _Model:
        """The model that `save` wrote, on the CPU and in eval mode. No code in the file is run.

        A HybridGP with a correction of your own needs a new kernel of that kind as `correction`.

        Raises:
            ValueError: If the file is damaged, foreign, newer than this release or of another
                class, or if `correction` does not match the saved one.
        """
        return cls._from_contents(read_archive(path, saving.content_of(cls)), path, correction)

    @classmethod
    def _from_contents(
        cls: type[_Model], data: dict[str, Any], path: str | os.PathLike, correction: Any
    ) -> _Model:
        options: dict[str, Any] = correction_options(
            os.fsdecode(path), data.get("correction"), correction
        )
        with decoding(path):
            (x, y, labels, *_), ensemble, noise = saving.decode(data)
            build: Callable[..., _Model] = cls
            options |= saving.reading_options(data)
            model = build(x, y, ensemble, noise, **data["options"], **options)
            model._relabel(labels)
            saving.restore_readings(data, model.likelihood, model.observation_model)
            saving.decode_hyperparameters(model._hyperparameters(), data)
        model._restore(os.fsdecode(path), data)
        return model.eval()

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        """The file's fields for this kind of model, and the further parameters that they hold."""
        raise NotImplementedError

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        """Take back what `_saved` wrote."""
        raise NotImplementedError
