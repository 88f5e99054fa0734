"""The base of `CustomData`: the one kind of object that is open to unknown properties."""

from typing import Literal, TypeVar, get_args, get_origin

from pydantic import ConfigDict

from ocppj.model.base import Model
from ocppj.model.errors import Fault, InvalidPayload, Rule
from ocppj.model.validators import nesting_of, open_properties
from ocppj.model.values import compact, to_plain

E = TypeVar("E", bound="Extension")


class Extension(Model, frozen=True):
    """A vendor's data. Properties that no field declares are in `model_extra`, and are written back as they came."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    @classmethod
    def _follows_schema(cls) -> bool:
        is_subclass = any(getattr(base, "model_fields", None) for base in cls.__bases__)  # of CustomData
        return not is_subclass or "__from_schema__" in vars(cls)  # which the generator sets, and a person does not

    @classmethod
    def __pydantic_init_subclass__(cls, **options: object) -> None:
        if not cls._follows_schema():
            cls.model_config["strict"] = True
        super().__pydantic_init_subclass__()

    def model_post_init(self, context: object, /) -> None:
        extra = self.model_extra or {}
        for key, value in extra.items():
            extra[key] = to_plain(value, nesting_of(context))

    def parse(self, kind: type[E]) -> E | None:
        """This data as the subclass `kind`, or None if it is another vendor's.

        Raises `InvalidPayload` if the vendor is right and the data does not fit.
        """
        vendor = kind.model_fields["vendor_id"]
        if get_origin(vendor.annotation) is Literal:
            vendors = get_args(vendor.annotation)
        else:
            vendors = () if vendor.is_required() else (vendor.default,)
        if vendors and self.__dict__["vendor_id"] not in vendors:
            return None
        return kind.from_json(self.to_json())

    def to_json(self) -> str:
        try:
            return compact(open_properties(self))
        except ValueError as error:
            raise InvalidPayload([Fault("", str(error), Rule.VALUE)]) from None
