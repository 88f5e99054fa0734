"""Hypothesis strategies for a user's schemas, from the keywords that the manual allows, and for values near them."""

from hypothesis import strategies as st

from tests.support.samples import JSON, TIME

KEYS = ["id", "someKey", "other_key", "from", "kW", "x-y", "9lives", "toJson", "type", "customData", "str", "modelId"]
TEXTS = ["", "a", "ab", "abc", "abcd", "AB-1", "On", "off", "a\n", "\U0001f50c" * 2, "https://a", "no scheme"]
NUMBERS = [-2, -1, 0, 1, 2, 3, 5, 2**31, 1.0, 0.5, 0.25, 0.3, 2.5]
ANNOTATIONS = {"title": "T", "description": 'Words".', "tsEnumNames": ["A"], "x-a": 1, "default": 1, "examples": []}


def some(kind, **keywords):
    optional = {keyword: st.sampled_from(values) for keyword, values in keywords.items()}
    return st.fixed_dictionaries({"type": st.sampled_from([kind, kind, [kind]])}, optional=optional)


LOW, HIGH = [-1, 0, 0.5], [2, 2.5, 3]
SCALARS = st.one_of(
    some("string", minLength=[0, 1, 2], maxLength=[2, 3], pattern=["^a", "b", r"^[A-Z]{2}-\d+$"]),
    some("string", format=["uri"], maxLength=[9], pattern=["^https:"]),
    some("string", format=["date-time"]),
    some("integer", minimum=[-1, 1], maximum=[2, 3], exclusiveMinimum=LOW, exclusiveMaximum=HIGH),
    some("number", minimum=LOW, maximum=HIGH, exclusiveMinimum=LOW, exclusiveMaximum=HIGH, multipleOf=[0.1, 0.25, 2]),
    some("boolean"),
    st.sampled_from([{"const": each} for each in ("a", "", 0, 1, 0.5, True, False)]),
    st.sampled_from([{"enum": each} for each in (["On", "off"], ["a"], ["AB-1", "ab"], [0, 1, 2])]),
)


@st.composite
def objects(draw, inner):
    properties = draw(st.dictionaries(st.sampled_from(KEYS), inner, max_size=4))
    properties |= draw(st.sampled_from([{}, {}, {"data": {}}]))
    required = [key for key in properties if draw(st.integers(0, 2)) == 2]
    openness = draw(st.sampled_from([{}, *({"additionalProperties": each} for each in (False, False, True, {}))]))
    return {"type": "object", "properties": properties, "required": required} | openness


def arrays(inner):
    limits = some("array", minItems=[0, 1, 2], maxItems=[2, 3], uniqueItems=[True, False])
    return st.builds(lambda node, items: node | {"items": items}, limits, inner)


def nested(depth):
    if not depth:
        return SCALARS
    return st.one_of(SCALARS.map(dict), arrays(nested(depth - 1)), objects(nested(depth - 1)))


@st.composite
def messages(draw):
    """A schema with all its types in place, and the same with annotations and with some types moved to definitions."""
    plain, definitions, folder = draw(objects(nested(2))), {}, draw(st.sampled_from(["definitions", "$defs"]))

    def dressed(node, is_root=False):
        node = node | {key: ANNOTATIONS[key] for key in draw(st.sets(st.sampled_from(list(ANNOTATIONS)), max_size=1))}
        if "properties" in node:
            node["properties"] = {key: dressed(inner) if inner else {} for key, inner in node["properties"].items()}
        if "items" in node:
            node["items"] = dressed(node["items"])
        if is_root or draw(st.integers(0, 3)) < 3:
            return node
        definitions[name := f"@Part{len(definitions)}"] = node
        return {"$ref": f"#/{folder}/{name}"}

    return plain, dressed(plain, is_root=True) | {folder: definitions}


def near(node, fits):
    """Mostly values that fit, so that a payload often has one fault or none. `fits` judges a scalar."""
    kind = node["type"][0] if isinstance(node.get("type"), list) else node.get("type")
    if not node:
        return JSON
    if kind == "object":
        inner = {key: near(each, fits) for key, each in node["properties"].items()}
        required = {key: inner.pop(key) for key in node["required"]}
        strangers = {"stranger": JSON, "some_key": JSON} if node.get("additionalProperties") is not False else {}
        right = st.fixed_dictionaries(required, optional=inner | strangers)
        wrong = st.fixed_dictionaries({}, optional=required | {"stranger": JSON, "some_key": JSON}) | JSON
    elif kind == "array":
        item = near(node["items"], fits)
        right = st.lists(item, min_size=node.get("minItems", 0), max_size=2)
        wrong = st.lists(item, max_size=4) | item.map(lambda each: [each, each]) | item
    else:
        values = [*TEXTS, *NUMBERS, TIME, "2025-03-04T05:06:07", True, False, None, [], {}]
        wrong = st.sampled_from(values)
        right = st.sampled_from([each for each in values if fits(node, each)] or values)
    return st.integers(0, 7).flatmap(lambda die: wrong if die == 7 else right)
