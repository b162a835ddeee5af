"""The import hook that serves the table. It imports nothing until an old name is used."""

import functools
import importlib
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from voltvar._released._table import ARGUMENTS, MEMBERS, MODULES, NAMES

_CHANGED_MODULES = {place.partition(":")[0] for place in (*NAMES, *MEMBERS, *ARGUMENTS)}


def install() -> None:
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MODULES:
            is_package = any(other.startswith(f"{name}.") for other in MODULES)
            return ModuleSpec(name, _GoneLoader(name, ""), is_package=is_package)
        if name in _CHANGED_MODULES and (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _ChangedLoader(name, spec.origin)
            return spec
        return None


class _GoneLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        module.__class__ = _GoneModule


class _GoneModule(ModuleType):
    """Stands for a module that has moved. Reading or setting a name reaches its new place."""

    def __getattr__(self, name: str) -> Any:
        if name == "__all__":
            return [each for each in dir(self) if not each.startswith("_")]
        if (place := self._place_of(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        _warn(f"{self.__name__}.{name}", place)
        return _find(place)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, _GoneModule) or (place := self._place_of(name)) is None:
            super().__setattr__(name, value)
        else:
            module, _, new_name = place.partition(":")
            setattr(importlib.import_module(module), new_name, value)

    def __dir__(self) -> list[str]:
        heir = MODULES[self.__name__]
        return [*_entries(NAMES, self.__name__), *(dir(importlib.import_module(heir)) if heir else ())]

    def _place_of(self, name: str) -> str | None:
        if place := NAMES.get(f"{self.__name__}:{name}"):
            return place
        heir = MODULES[self.__name__]
        if heir is None or name.startswith("__") or f"{self.__name__}.{name}" in MODULES:
            return None
        return f"{heir}:{name}" if hasattr(importlib.import_module(heir), name) else None


class _ChangedLoader(SourceFileLoader):
    """Loads a module as usual, then gives it back its old names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        if moved := _entries(NAMES, module.__name__):
            _serve_names(module, moved)
        for path, renamed in _entries(ARGUMENTS, module.__name__).items():
            *owners, name = path.split(".")
            owner = functools.reduce(getattr, owners, module)
            if isinstance(getattr(owner, name), type):
                owner, name = getattr(owner, name), "__init__"
            setattr(owner, name, _taking_old_arguments(vars(owner).get(name, getattr(owner, name)), renamed))
        for path, new in _entries(MEMBERS, module.__name__).items():
            class_name, _, name = path.partition(".")
            setattr(getattr(module, class_name), name, _OldMember(path, new))


def _serve_names(module: ModuleType, moved: dict[str, str]) -> None:
    own_getattr = vars(module).get("__getattr__")

    def module_getattr(name: str) -> Any:
        if name in moved:
            _warn(f"{module.__name__}.{name}", moved[name])
            return _find(moved[name])
        if own_getattr:
            return own_getattr(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = module_getattr


class _OldMember:
    def __init__(self, old: str, new: str) -> None:
        self._old, self._new = old, new

    def __get__(self, instance: object, owner: type) -> Any:
        _warn(self._old, self._new)
        if ":" in self._new:
            return _find(self._new).__get__(instance, owner)
        return getattr(owner, self._new, self) if instance is None else getattr(instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        _warn(self._old, self._new)
        if ":" in self._new:
            _find(self._new).__set__(instance, value)
        else:
            setattr(instance, self._new, value)


def _taking_old_arguments(function: Callable[..., Any], renamed: dict[str, str]) -> Any:
    if isinstance(function, classmethod | staticmethod):
        return type(function)(_taking_old_arguments(function.__func__, renamed))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        for old in renamed.keys() & kwargs.keys():
            _warn(f"the argument {old} of {function.__qualname__}", renamed[old])
            kwargs[renamed[old]] = kwargs.pop(old)
        return function(*args, **kwargs)

    vars(call)["renamed_arguments"] = renamed
    return call


def _entries(table: dict[str, Any], module: str) -> dict[str, Any]:
    return {key.partition(":")[2]: entry for key, entry in table.items() if key.startswith(f"{module}:")}


def _find(place: str) -> Any:
    module, _, name = place.partition(":")
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is now {new.replace(':', '.')}", DeprecationWarning, stacklevel=3)
