"""Letting a module, and the ensemble that it holds, be freed as soon as it is dropped."""

import gpytorch


def break_cycle(module: gpytorch.Module) -> None:
    """Hold GPyTorch's state-loading hook weakly.

    GPyTorch registers a bound method on every module. That cycle keeps the module alive until the
    garbage collector's next full pass, so a loop over models would pile up their ensembles.
    """
    hooks = module._load_state_dict_pre_hooks
    for key, wrapped in list(hooks.items()):
        hook = getattr(wrapped, "hook", None)
        if hook is not None and getattr(hook, "__self__", None) is module:
            hooks[key] = type(wrapped)(hook.__func__, module)
