"""The names of the data sets, and the steps that loading any of them goes through."""

import contextlib
import difflib
import importlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxad.data.datasets.download import download
from jaxad.data.datasets.integrity import differs
from jaxad.data.datasets.source import Folder, Source
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.saving.files import cache_dir

# Modules are imported on demand, since most of them bring in pandas.
_MODULES = {
    "msl": "nasa",
    "smap": "nasa",
    "smd": "smd",
    "nab": "nab",
    "nab_all": "nab",
    "ucr": "ucr",
    "mba": "mba",
    "neurips_ts": "neurips_ts",
    "jumpstarter": "jumpstarter",
    "tep": "tep",
    "psm": "psm",
    "swat": "swat",
    "wadi": "wadi",
    "msds": "msds",
    "tsb_ad": "tsb_ad",
    "tsb_ad_53": "tsb_ad_53",
    "synthetic": "synthetic",
}
DATASETS = tuple(_MODULES)
"""The names that `load_dataset` accepts."""
CONVENTIONS = ("standard", "tranad")
_SAFE_NAME = re.compile(r"\w[\w.+-]*")


def load_dataset(
    name: str | os.PathLike[str],
    data_dir: str | os.PathLike[str] | None = None,
    entities: Sequence[str] | str | None = None,
    *,
    convention: str = "standard",
) -> Dataset:
    """Load your own data set or a benchmark, which is downloaded if it is public and not here yet.

    Downloads follow the system's proxy. A busy server or a broken transfer is retried five times,
    after up to five minutes if its `Retry-After` asks. An interrupted download of a whole set
    leaves a file such as `nasa/msl.downloading`, and resumes at the next load. Delete that file to
    settle for what has arrived.

    Args:
        name: One of `DATASETS`, or a folder with `train/NAME.csv`, `test/NAME.csv` and
            `test_label/NAME.csv` for each entity, or with files of TSB-AD. Write `./msl` for a
            folder that has a benchmark's name.
        data_dir: The data folder. The default is `JAXAD_DATA`, else the user's cache folder.
        entities: The entities to load, or "all". By default, those whose files are here, or
            all of them if none is.
        convention: "tranad" gives the splits and labels of TranAD's official code.

    Returns:
        The entities, each with `train`, `test` and `labels`, and `notes` on how they were made.

    Raises:
        JaxadError: A name is unknown, or a file is damaged, or is absent and cannot be downloaded.

    Examples:
        >>> load_dataset("synthetic", entities=["S-1"]).entities[0].test.shape[1]
        8
    """
    name = canonical_name(name)
    convention = _choose("convention", convention, CONVENTIONS)
    source, folder = _locate(name, data_dir, convention)
    asked = entities.split(",") if isinstance(entities, str) else entities or ()
    try:
        return _load(
            short_name(name),
            source,
            folder,
            [str(entity).strip() for entity in asked if entity != ""],
        )
    except OSError as error:
        raise JaxadError(
            f"Cannot use {error.filename or folder.path} ({error.strerror}): "
            "check its permissions, or choose another data folder."
        ) from None


def canonical_name(name: str | os.PathLike[str]) -> str:
    """One spelling for each data set: a name in `DATASETS`, or else a folder's path.

    A folder within the working one is `./` and its relative path, so that both can move together.
    """
    if isinstance(name, str) and name.lower() in DATASETS:
        return name.lower()
    text = os.fspath(name)
    path = Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111  (keeps links)
    if text and path.is_dir():
        within = path.is_relative_to(Path.cwd())
        return f"./{path.relative_to(Path.cwd()).as_posix()}" if within else str(path)
    if text and path.exists():
        raise JaxadError(f"{text} is a file: a data set is a folder with train/ and test/ in it.")
    if not isinstance(name, str) or Path(text).name != text:
        raise JaxadError(f"There is no folder {text}.")
    return _choose("data set", text, DATASETS, ", or give a folder")


def short_name(name: str) -> str:
    """What to call the data set with this canonical name: a folder goes by its last part."""
    return name if name in DATASETS else (Path.cwd() / name).name


def entities_here(name: str, convention: str, data_dir: str) -> set[str]:
    """The entities that load without a download."""
    source, folder = _locate(name, data_dir, convention)
    if _unfinished(name, folder).exists():  # loading would take that download up again
        return set()
    return {entity for entity in source.entities(folder) if _is_here(source, folder, entity)}


def data_folder(given: str | os.PathLike[str] | None) -> Path:
    """The folder that holds the benchmarks."""
    return Path(given or os.environ.get("JAXAD_DATA") or cache_dir() / "data").expanduser()


def _locate(
    name: str, data_dir: str | os.PathLike[str] | None, convention: str
) -> tuple[Source, Folder]:
    if name not in DATASETS:
        folder = Folder(Path(name), "mend it", convention)
        return importlib.import_module(f"{__package__}.own").source_of(folder), folder
    source = getattr(importlib.import_module(f"{__package__}.{_MODULES[name]}"), name.upper())
    cure = "replace it, or delete it to download it again" if source.address else "replace it"
    return source, Folder(data_folder(data_dir) / source.folder, cure, convention)


def _unfinished(name: str, folder: Folder) -> Path:
    """This file outlives a download that was cut short, which must not pass for a chosen subset."""
    return folder.path / f"{name}.downloading"


def _load(name: str, source: Source, folder: Folder, asked: list[str]) -> Dataset:
    known = sorted(set(source.entities(folder)), key=_natural_order)
    # These names go into addresses and paths, and some come from a downloaded list.
    if source.address and (unsafe := [one for one in known if not _SAFE_NAME.fullmatch(one)]):
        known = [one for one in known if one not in unsafe]
        folder.note(
            f"Left out, as a name may have only letters, digits and _.+-: {_listing(unsafe)}."
        )
    if not known:
        raise _not_here(name, source, folder)
    unfinished = _unfinished(name, folder)
    absent: list[str] = []
    if asked and asked != ["all"]:
        chosen = {_find_entity(name, source, entity, known) for entity in asked}
        wanted = sorted(chosen, key=_natural_order)
        if not chosen <= set(known):
            known = [*known, *source.other_entities]
        _obtain(name, source, folder, wanted)
    else:
        wanted = [entity for entity in known if _is_here(source, folder, entity)]
        if asked or not wanted or (source.address and unfinished.exists()):
            wanted = known
            _obtain(name, source, folder, wanted, unfinished)
        absent = [entity for entity in known if entity not in wanted]
    if absent:
        cure = 'Naming them in --entities, or "all", downloads them.'
        folder.note(
            f"{len(absent)} of {len(known)} entities are not in {folder.path} and were left out: "
            f"{_listing(absent)}. {cure if source.address else source.how_to_get}"
        )
    loaded = tuple(source.read(folder, entity) for entity in wanted)
    edited = _edited_files(source, folder, wanted)
    total = max(len(known), source.published_entities)
    if total > len(known):
        folder.note(f"{folder.path} holds {len(known)} of {total} entities. {source.how_to_get}")
    return Dataset(name, loaded, total, tuple(absent), tuple(folder.notes), tuple(edited))


def _is_here(source: Source, folder: Folder, entity: str) -> bool:
    return all(map(folder.has, source.files(folder, entity)))


def _files_of(source: Source, folder: Folder, entities: Iterable[str]) -> list[str]:
    """Optional files come first, so that an entity that has the others has those too."""
    files = (
        file
        for entity in entities
        for file in source.optional_files(folder, entity) + source.files(folder, entity)
    )
    return list(dict.fromkeys(files))


def _obtain(
    name: str, source: Source, folder: Folder, entities: list[str], marker: Path | None = None
) -> None:
    """Download what `entities` lack. `marker` exists for as long as that is partly done."""
    lacking = [entity for entity in entities if not _is_here(source, folder, entity)]
    missing = [file for file in _files_of(source, folder, lacking) if not folder.has(file)]
    if missing:
        if not source.address:
            raise _not_here(name, source, folder, missing)
        download(name, source, folder.path, missing, marker)
    if marker:
        with contextlib.suppress(OSError):
            marker.unlink()


def _not_here(name: str, source: Source, folder: Folder, missing: Sequence[str] = ()) -> JaxadError:
    lacks = f"lacks {_listing(missing)}" if missing else "holds none of its files"
    return JaxadError(f"Cannot load {name}: {folder.path} {lacks}. {source.how_to_get}")


def _edited_files(source: Source, folder: Folder, entities: list[str]) -> list[str]:
    changed = [
        file
        for file in filter(folder.has, _files_of(source, folder, entities))
        if differs(source.key(file), folder.path / file, folder.sha256(file))
    ]
    if changed:
        folder.note(
            f"Files in {folder.path} differ from their published hashes, so results are not "
            f"comparable with published ones: {_listing(changed)}."
        )
    return changed


def _find_entity(name: str, source: Source, asked: str, known: list[str]) -> str:
    """An entity by its name or its short name, in any case."""
    for names in (known, source.other_entities):
        if asked in names:
            return asked
        matches = [entity for entity in names if source.answers_to(entity.lower(), asked.lower())]
        if len(matches) > 1:
            raise JaxadError(f"{asked!r} fits several {name} entities: {_listing(matches)}.")
        if matches:
            return matches[0]
    return _choose(f"{name} entity", asked, [*known, *source.other_entities])


def _choose(kind: str, asked: str, known: Sequence[str], otherwise: str = "") -> str:
    by_lower_case = {option.lower(): option for option in known}
    if asked.lower() in by_lower_case:
        return by_lower_case[asked.lower()]
    closest = difflib.get_close_matches(asked.lower(), by_lower_case, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower_case[closest[0]]}?" if closest else ""
    raise JaxadError(
        f"Unknown {kind} {asked!r}.{hint} Choose from {_listing(known, 30)}{otherwise}."
    )


def _listing(items: Sequence[str], limit: int = 10) -> str:
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def _natural_order(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
