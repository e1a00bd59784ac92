"""`Registry`: things of one kind by name, and the way from a component back to plain data."""

import contextlib
import functools
import inspect
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import attrs
import numpy as np
from importlib_metadata import EntryPoint

from sublinalg._base.errors import InputError, PluginError, suggest
from sublinalg._plugins import discovery
from sublinalg._plugins.hints import install_hint
from sublinalg._plugins.spec_errors import SpecError, blame

_Component = TypeVar("_Component")
_MAX_NESTING = 32  # ten times what real stacks have, and far from Python's limit of recursion
_REGISTERED: dict[str, dict[str, Any]] = {}  # in this process, by kind
_MADE_FROM: dict[int, dict[str, Any]] = {}
_ENROLLED: "weakref.WeakKeyDictionary[Registry[Any], None]" = weakref.WeakKeyDictionary()


class Registry(Generic[_Component]):
    """The components of one kind, by name. A plugin is imported when it is first asked for.

    They come from the entry-point group `sublinalg.<kind>`, and must have this `method`. A plugin
    may make a registry for a kind of its own. Unless it is not `described`, `describe` then knows
    its components, so that a report can repeat them. Registries of one kind have the same names.
    """

    def __init__(self, kind: str, method: str, *, described: bool = True) -> None:
        if described:
            _ENROLLED[self] = None
        self.kind = kind
        self._noun = kind.removesuffix("s").replace("_", " ")
        self._method = method
        self._registered: dict[str, Callable[..., _Component]] = _REGISTERED.setdefault(kind, {})

    @functools.cached_property
    def _entries(self) -> dict[str, list[EntryPoint]]:
        return discovery.discover(f"sublinalg.{self.kind}")

    @functools.cached_property
    def _loaded(self) -> dict[str, Callable[..., _Component]]:
        return {}

    @functools.cached_property
    def _names_by_package(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name, (entry, *rivals) in self._entries.items():
            if not rivals:
                names.setdefault(entry.module.partition(".")[0], []).append(name)
        return names

    def __repr__(self) -> str:
        return f"<sublinalg {self.kind}: {', '.join(self.names()) or 'none'}>"

    def names(self) -> list[str]:
        """Every name, sorted. Imports nothing."""
        return sorted(self._entries.keys() | self._registered.keys())

    def provider(self, name: str) -> str | None:
        """The distribution that provides `name`, or None if it was registered in this process."""
        entries = self._entries.get(self._known(name), [])
        return ", ".join(map(discovery.provider, entries)) or None

    def register(self, name: str, factory: Callable[..., _Component]) -> None:
        """Add a component without packaging it. `factory`, usually a class, takes its options."""
        if not isinstance(name, str) or not name or not callable(factory):
            raise InputError(f"register takes a name and a class, not {name!r} and {factory!r}.")
        name = discovery.canonical(name)
        if name not in self.names():
            self._registered[name] = factory
        elif self.get(name) is not factory:
            raise InputError(
                f"The {self._noun} name {name!r} is taken by "
                f"{self.provider(name) or 'an earlier call; unregister it first'}. "
                "Or choose another name."
            )

    def unregister(self, name: str) -> None:
        """Undo `register`."""
        if self._registered.pop(self._known(name), None) is None:
            raise InputError(f"{name!r} is installed. Uninstall {self.provider(name)} instead.")

    def get(self, name: str) -> Callable[..., _Component]:
        """The class or factory behind `name`."""
        name = self._known(name)
        for known in (self._registered, self._loaded):
            if name in known:
                return known[name]
        factory: Callable[..., _Component] = discovery.load(self._entries[name])
        if not callable(factory):
            raise PluginError(f"{name!r} from {self.provider(name)} is not a class or function.")
        return self._loaded.setdefault(name, factory)

    def create(self, name: str, /, **options: Any) -> _Component:
        """The component `name` with these options."""
        factory = self.get(name)
        self._check_option_names(name, factory, options)
        try:
            component = factory(**options)
        except (TypeError, ValueError) as error:
            raise blame(error, options, f"Bad options for the {self._noun} {name!r}") from error
        if not self._conforms(component):
            raise PluginError(f"The {self._noun} {name!r} lacks the method {self._method}().")
        if type(component) is not factory or not attrs.has(factory):
            _remember(component, {**options, "name": self._known(name)})
        return component

    def resolve(self, spec: str | Mapping[str, Any] | _Component) -> _Component:
        """The component for a name, a mapping of `name` and options, or a component itself."""
        try:
            return self._resolve(spec)
        except InputError as error:
            raise SpecError.about(spec, error) from error.__cause__

    def field(self, default: object = attrs.NOTHING) -> Any:
        """An attrs field for an option that is a component of this kind, so that mappings nest.

        `default` is anything `resolve` takes. If it is None or an `attrs.Factory`, the option
        may be None.
        """
        optional = default is None or isinstance(default, attrs.Factory)  # type: ignore[arg-type]
        converter: Any = attrs.converters.optional(self.resolve) if optional else self.resolve
        return attrs.field(default=default, converter=converter)

    def _resolve(self, spec: str | Mapping[str, Any] | _Component) -> _Component:
        if isinstance(spec, str):
            return self.create(spec)
        if isinstance(spec, Mapping):
            _check_nesting(spec, _MAX_NESTING)
            options = {str(key): value for key, value in spec.items()}
            if "name" not in options:
                raise InputError(
                    f"The {self._noun} mapping has no 'name'. Add one of: "
                    f"{', '.join(self.names())}."
                )
            return self.create(options.pop("name"), **options)
        if isinstance(spec, type) or not self._conforms(spec):
            raise InputError(
                f"{spec!r} cannot serve as {self._noun}. Give a name, a mapping with 'name', "
                f"or an instance with the method {self._method}()."
            )
        return spec

    def _conforms(self, component: object) -> bool:
        return callable(getattr(component, self._method, None))

    def _known(self, name: str) -> str:
        key = discovery.canonical(str(name))
        if key in self._registered or key in self._entries:
            return key
        remedy = install_hint(f"sublinalg.{self.kind}", key) or suggest(key, self.names())
        raise InputError(f"Unknown {self._noun} {name!r}. {remedy}")

    def _check_option_names(
        self, name: str, factory: Callable[..., object], options: Mapping[str, object]
    ) -> None:
        if not options:
            return
        parameters = inspect.signature(factory).parameters
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            return
        for option in options:
            if option not in parameters:
                raise SpecError(
                    f"The {self._noun} {name!r} has no option {option!r}. "
                    f"{suggest(option, parameters)}",
                    (option,),
                )

    def _name_of(self, factory: type) -> str | None:
        # Only the class's own package is looked into, and that is imported already.
        candidates = self._names_by_package.get(factory.__module__.partition(".")[0], [])
        for name in [*self._registered, *candidates]:
            try:
                if self.get(name) is factory:
                    return name
            except PluginError:
                continue
        return None


def _check_nesting(spec: object, allowed: int) -> None:
    if not isinstance(spec, Mapping | list | tuple):
        return
    if allowed == 0:
        raise InputError(f"Options nest more than {_MAX_NESTING} levels deep. Flatten them.")
    for value in spec.values() if isinstance(spec, Mapping) else spec:
        _check_nesting(value, allowed - 1)


def _remember(component: object, spec: dict[str, Any]) -> None:
    """Keep the options of a component that does not hold them as attrs fields, while it lives."""
    with contextlib.suppress(TypeError):  # it takes no weak reference
        weakref.finalize(component, _MADE_FROM.pop, id(component), None)
        _MADE_FROM[id(component)] = spec


def describe(component: object) -> dict[str, Any]:
    """The mapping from which `resolve` rebuilds `component`: its name and all its options.

    The result is plain JSON data. An unregistered class is given by its own name, and an option
    that is neither data nor a component by its `repr`; such a mapping cannot be resolved.
    A field with the metadata `omit_default`, as for an option that is seldom used, is left out
    while it has its default.
    """
    if spec := _MADE_FROM.get(id(component)):
        return {key: as_data(value) for key, value in spec.items()}
    factory = type(component)
    names = (registry._name_of(factory) for registry in list(_ENROLLED))
    fields = attrs.fields(factory) if attrs.has(factory) else ()
    options = {
        field.alias: as_data(value)
        for field, value in ((one, getattr(component, one.name)) for one in fields if one.init)
        if not (field.metadata.get("omit_default") and value == field.default)
    }
    return {**options, "name": next(filter(None, names), factory.__qualname__)}


def as_data(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): as_data(item) for key, item in value.items()}
    is_component = any(registry._conforms(value) for registry in list(_ENROLLED))
    return describe(value) if is_component else repr(value)
