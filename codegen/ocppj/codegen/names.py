"""Wire names to Python names, as a person would write them."""

import builtins
import re

from ocppj import model

_SPELLINGS = {
    # Words whose capitals and digits do not mark where a word begins.
    "SoC": "Soc",
    "soC": "soc",
    "soH": "soh",
    "RoCoF": "Rocof",
    "V2X": "V2x",
    "V2G": "V2g",
    "EMAIDs": "Emaids",
    "eMAID": "emaid",
    "IKEv2": "Ikev2",
    "IPSec": "Ipsec",
    "L2TP": "L2tp",
    "TIme": "Time",
    "Get15118": "Get_15118",
    "1PhMax": "_1phMax_",
    "1PhOver": "_1phOver_",
    "3Ph": "_3ph",
}
_UNIT = re.compile(r"k(W|Wh|VA)")
_WORD_BREAK = re.compile(r"[^A-Za-z0-9]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[0-9])(?=[A-Z][A-Za-z])")
_TAKEN_CLASSES = {
    *model.__all__,
    *dir(builtins),
    *("Annotated", "Field", "JsonValue", "Literal", "NonNegativeInt", "Protocol", "Sequence", "StrEnum"),
    *("CsmsContext", "StationContext", "StringConstraints", "V16", "V201", "V21", "VERSION", "VersionModel"),
}


def snake_case(name: str) -> str:
    if _UNIT.fullmatch(name):
        return name.lower()
    for spelling, word in _SPELLINGS.items():
        name = name.replace(spelling, word)
    return "_".join(word for word in _WORD_BREAK.split(name) if word).lower()


def member_name(value: str) -> str:
    name = snake_case(value).upper()
    return f"VALUE_{name}" if name[:1].isdigit() else name


def package_name(version: str) -> str:
    return "v" + version.replace(".", "")


def class_name(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in re.split(r"[^A-Za-z0-9]+", name))


def is_taken(class_name: str) -> bool:
    """Whether a generated module needs this name for something else."""
    return class_name in _TAKEN_CLASSES or class_name.endswith("Handler")


def anonymous_name(owner: str, key: str) -> str:
    """For the object or enum that a property defines. It must not be the name of the action's own messages."""
    name = class_name(key)
    return owner.removesuffix("Request") + name + "Type" * (name in ("", "Request", "Response"))
