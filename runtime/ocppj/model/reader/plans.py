"""What the walk needs to know of a model, in the form that is quickest to use. There is a record for every sample."""

from functools import cache
from typing import Final, TypeVar

from pydantic import BaseModel, JsonValue

from ocppj.model import shapes
from ocppj.model.errors import quote

B = TypeVar("B", bound=BaseModel)

_set_values, _set_present, _set_extra, _set_private = (
    vars(BaseModel)[slot].__set__
    for slot in ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
)
_ANY_LENGTH: Final = 2**62


class Step:
    """One property."""

    __slots__ = ("enum", "field", "is_plain_number", "label", "longest", "may_be_absent", "model", "name", "suffix")

    def __init__(self, key: str, field: shapes.Property) -> None:
        shape = field.shape
        self.field, self.name = field, field.name
        self.label, self.suffix = join("", key), join("_", key)[1:]
        """Its path at the top, and what it adds to any other path."""
        self.enum = shape.enum if isinstance(shape, shapes.Choice) else None
        self.model = shape.model if isinstance(shape, shapes.Record) else None
        self.is_plain_number = shape == shapes.Number(None, None, None)
        self.may_be_absent = not field.required and not isinstance(shape, shapes.Anything)
        self.longest = -1
        """ASCII text of up to this length is valid here."""
        if isinstance(shape, shapes.Text) and shape == shapes.Text(shape.max_length, is_uri=False):
            self.longest = _ANY_LENGTH if shape.max_length is None else shape.max_length


class Plan:
    __slots__ = ("absent", "is_open", "required", "spellings", "steps")

    def __init__(self, model: type[BaseModel]) -> None:
        properties = shapes.properties_of(model)
        steps = {key: Step(key, field) for key, field in properties.items()}
        self.steps = {
            key: (step.name, {member.value: member for member in step.enum or ()}, step.longest, step)
            for key, step in steps.items()
        }
        """By wire name, with what valid text needs in front: the name in Python, the enum's members, and the length."""
        self.absent: dict[str, object] = dict.fromkeys(field.name for field in properties.values())
        self.required = tuple(key for key, field in properties.items() if field.required)
        self.spellings = by_folded(tuple(properties))
        self.is_open = shapes.Record(model).is_open


plan_of = cache(Plan)


def join(path: str, key: str) -> str:
    if not key.isidentifier() or len(key) > 60:
        return f"{path}[{quote(key)}]"
    return f"{path}.{key}" if path else key


def by_folded(spellings: tuple[str, ...]) -> dict[str, str]:
    """Each spelling by its lower case, unless another has the same."""
    folded = [spelling.lower() for spelling in spellings]
    return {lower: spelling for lower, spelling in zip(folded, spellings, strict=True) if folded.count(lower) == 1}


def assemble(model: type[B], plan: Plan, values: dict[str, object], extra: dict[str, JsonValue] | None) -> B:
    """Build a model without validation. `model_construct` would take an extra `vendor_id` for the field."""
    message = object.__new__(model)
    _set_values(message, plan.absent | values)
    _set_present(message, set(values))
    _set_extra(message, extra)
    _set_private(message, None)
    return message
