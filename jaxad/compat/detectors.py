"""Detectors of earlier formats, in today's form."""

from typing import Any

import numpy as np

from jaxad.compat.schema import upgraded as upgraded_schema
from jaxad.models.base.method import Method

Tree = dict[str, Any]


def upgraded(manifest: Tree, tree: Tree, method_type: type[Method]) -> tuple[Tree, Tree]:
    """The manifest and the tree, whose `groups` are unpacked, as today's format has them."""
    if manifest["format_version"] == 1:
        # Settings that it lacked get their old behaviour.
        settings = method_type.format1_settings | manifest["settings"]
        manifest = manifest | {"settings": settings, "groups": [], "fingerprints": {}}
        tree = tree | {"kept_times": dict.fromkeys(tree["kept_runs"]), "quiet_start": False}
    # Of a table's zone, only the offset of its spelt times was kept.
    offset = manifest["schema"].get("utc_offset")
    schema = upgraded_schema(manifest["schema"]) | {"zone": None if offset is None else str(offset)}
    groups = {key: _with_instants(group) for key, group in tree["groups"].items()}
    return manifest | {"schema": schema}, _with_instants(tree) | {"groups": groups}


def _with_instants(system: Tree) -> Tree:
    """Format 2 kept only the local time of its training rows, which must do for the instant too."""
    times = {
        key: None if local is None else np.stack([local, local], axis=1)
        for key, local in system["kept_times"].items()
    }
    return system | {"kept_times": times}
