"""Brings the body of records from an earlier version up to the current one."""

from __future__ import annotations

from typing import Any

from spanfit.model.constraints import Reason


def to_current(version: int, body: dict[str, Any]) -> dict[str, Any]:
    if version < 2:
        _add_reasons_and_authors(body)
        body["hides_distances"] = True
    return body


def _add_reasons_and_authors(body: dict[str, Any]) -> None:
    """Version 1 does not say who wrote the code, so all of it counts as hand-written.

    It has only the text of each pin, and of the reasons only that of a table has any effect.
    """
    body["has_source"] = True
    for section in body["sections"]:
        section["compiled"] = []
    for shape in body["shapes"]:
        if shape["site"] == "branch":
            is_entry = shape["pin"].endswith("entry of a jump table")
            shape["reason"] = (Reason.TABLE if is_entry else Reason.COUNTED).value
