"""The sections `train` and `build` of params.yaml. Each has a key for every method that has such settings."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, ConfigDict, create_model, model_validator

from kmhe.fitting.methods import get_method, method_names
from kmhe.storage.sections import Section

MethodName = Annotated[str, AfterValidator(lambda name: get_method(name).name)]


class _ByMethod(Section):
    """Its keys are looked up in the registry, so that a new method needs no entry here."""

    model_config = ConfigDict(extra="allow")

    @staticmethod
    def settings_classes() -> dict[str, type]:
        raise NotImplementedError

    @model_validator(mode="before")
    @classmethod
    def _with_every_method(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        own = {key: value for key, value in given.items() if key in cls.model_fields}
        others = {key: value for key, value in given.items() if key not in own}
        fields: dict[str, Any] = {name: (kind, kind()) for name, kind in cls.settings_classes().items()}
        methods = create_model("Methods", __base__=Section, **fields).model_validate(others)
        return own | dict(methods)

    if TYPE_CHECKING:

        def __getattr__(self, method: str) -> Any: ...


class Train(_ByMethod):
    @staticmethod
    def settings_classes() -> dict[str, type]:
        methods = map(get_method, method_names())
        return {method.name: method.TrainingSettings for method in methods if method.TrainingSettings}


class Build(_ByMethod):
    bounds: dict[str, tuple[float | None, float | None]] | None = None

    @staticmethod
    def settings_classes() -> dict[str, type]:
        return {method.section: method.Settings for method in map(get_method, method_names())}
