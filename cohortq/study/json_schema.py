"""The spec's JSON Schema, for editors. It knows the keys and their types; `validate` knows the rest."""

from typing import Any

from pydantic.json_schema import models_json_schema

from cohortq.methods import METHODS
from cohortq.spec.schema import Spec

_NAME_OR_LIST = ("strata", "by", "competing", "eliminate", "subgroups", "columns", "carry", "match")


def json_schema() -> dict[str, Any]:
    options = {name: method.Options for name, method in METHODS.items()}
    models: list[Any] = [(model, "validation") for model in (Spec, *options.values())]
    definitions = models_json_schema(models)[1]["$defs"]
    for definition in definitions.values():
        for key, field in definition.get("properties", {}).items():
            field.pop("title", None)
            if key in _NAME_OR_LIST:
                definition["properties"][key] = {"type": ["string", "array"], "items": {"type": "string"}}
    for model in options.values():  # `like` may supply any key
        definitions[model.__name__].pop("required", None)
        definitions[model.__name__]["properties"]["like"] = {"type": "string"}
    definitions["VariableOptions"]["properties"]["drop"] = definitions["OutcomeOptions"]["properties"][
        "drop"
    ] = {"type": "boolean"}
    by_method = [
        {
            "if": {"properties": {"method": {"const": name}}, "required": ["method"]},
            "then": {"$ref": f"#/$defs/{model.__name__}"},
        }
        for name, model in options.items()
    ]
    root = definitions.pop("Spec")
    root["properties"]["analyses"]["additionalProperties"] = {
        "properties": {"method": {"examples": list(options)}},
        "allOf": by_method,
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **root,
        "title": "cohortq study",
        "$defs": definitions,
    }
