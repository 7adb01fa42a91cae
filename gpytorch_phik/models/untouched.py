"""Telling a model that is as it was built, and putting one back as it was."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from torch import Tensor
from torch.nn import Module, Parameter

from .._tensors import identical
from ..ensemble import Ensemble, source_of
from ..plugin.hyperparameter import ASSIGNED
from ..plugin.modules import hyperparameters_of


@dataclass(frozen=True, eq=False)
class Start:
    """A model's kinds of modules and its hyperparameters, before anyone has set or trained them."""

    kinds: list[type]
    values: list[Tensor]

    @classmethod
    def of(cls, model: Module, ensemble: Ensemble) -> "Start":
        """From now on."""
        for module in model.modules():
            vars(module).pop(ASSIGNED, None)
        values = [p.detach().clone() for p in hyperparameters_of(model, ensemble).values()]
        return cls(_kinds(model), values)

    def holds_for(self, model: Module, ensemble: Ensemble) -> bool:
        """It does not once a module is replaced, or a value is assigned, trained or swapped in."""
        present = list(hyperparameters_of(model, ensemble).values())
        if _kinds(model) != self.kinds or any(ASSIGNED in vars(m) for m in model.modules()):
            return False
        if len(present) != len(self.values) or not all(isinstance(p, Parameter) for p in present):
            return False
        return identical(present, list(map(Tensor.to, self.values, present)))

    def converted(self, fn: Callable[[Tensor], Tensor]) -> "Start":
        """After the model's cast."""
        return replace(self, values=list(map(fn, self.values)))


def _kinds(model: Module) -> list[type]:
    return [type(module) for module in model.children()]


@contextmanager
def undone_on_failure(model: Module, ensemble: Ensemble) -> Iterator[None]:
    """After an error or an interrupt, the model has all its attributes and tensors back."""
    networks = {part for net in source_of(ensemble).networks() for part in net.modules()}
    saved = []
    for module in set(model.modules()) - networks:
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        saved.append((module, dict(vars(module)), [(n, t, t.detach().clone()) for n, t in tensors]))
    try:
        yield
    except BaseException:
        for module, attributes, copies in saved:
            vars(module).clear()
            vars(module).update(attributes)
            for name, tensor, values in copies:
                tensor.data = values
                if getattr(module, name) is not tensor:  # a buffer that the fit had replaced
                    module.register_buffer(name, tensor)
        raise
