"""The file itself: tensors, a JSON header, a version and a checksum."""

import hashlib
import json
import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from geomstats_wanpf._checks import require_memory
from geomstats_wanpf._complex import as_complex, as_pairs
from geomstats_wanpf._errors import FileFormatError

#: What the metadata of a file calls its format.
FORMAT = "geomstats_wanpf"
#: The version of the format that is written. Every earlier one is read too.
VERSION = 3
#: safetensors has no complex type of double precision. A name that ends so holds pairs of parts.
COMPLEX = ":complex"


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    version: int
    header: dict[str, Any]
    tensors: dict[str, Tensor]


def require_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot name a new file, or else return it in full."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: make the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Add a file name.")
    return target


def write(path: str | os.PathLike[str], header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write a file of the present version."""
    target = require_writable(path)
    tensors = dict(
        (name + COMPLEX, as_pairs(tensor)) if tensor.is_complex() else (name, tensor)
        for name, tensor in tensors.items()
    )
    # safetensors refuses tensors that share their memory, so each is copied.
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(header)
    metadata = {
        "format": FORMAT,
        "format_version": str(VERSION),
        "header": text,
        "sha256": _checksum(text, tensors),
    }
    _replace_atomically(target, safetensors.torch.save(tensors, metadata))


def _replace_atomically(target: Path, content: bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves any old file whole."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Contents:
    """Read a file, and refuse it unless it is a whole one of a known version."""
    source = Path(path).expanduser()
    if source.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the file that save() wrote.")
    # The tensors are held twice: as the file maps them, and as copies.
    require_memory(2 * source.stat().st_size, f"Loading {path}", "Check that it is the right file")
    try:
        with safetensors.safe_open(source, framework="pt") as file:
            metadata = file.metadata() or {}
            version = _read_version(source, metadata)
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        is_whole = metadata.get("sha256") == _checksum(metadata.get("header", ""), tensors)
    except (safetensors.SafetensorError, TypeError) as error:
        raise FileFormatError(
            f"{path} is truncated, or is not a saved sampler ({error}). Copy or save it again."
        ) from None
    if not is_whole:
        raise FileFormatError(f"{path} is damaged: its checksum is wrong. Copy or save it again.")
    for name in [name for name in tensors if name.endswith(COMPLEX)]:
        tensors[name.removesuffix(COMPLEX)] = as_complex(tensors.pop(name))
    return Contents(version, json.loads(metadata["header"]), tensors)


def _read_version(path: Path, metadata: dict[str, str]) -> int:
    if metadata.get("format") != FORMAT:
        raise FileFormatError(f"{path} is a safetensors file, but not a sampler written by save().")
    version = metadata.get("format_version", "")
    if version.isdecimal() and int(version) > VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, newer than the {VERSION} that this release "
            "reads. Upgrade geomstats_wanpf."
        )
    if version not in [str(known) for known in range(1, VERSION + 1)]:
        raise FileFormatError(f"{path} is damaged: its format version is {version!r}.")
    return int(version)


def _checksum(header: str, tensors: dict[str, Tensor]) -> str:
    """SHA-256 of the header, then of each tensor's name, type, shape and little-endian bytes."""
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"{name}:{array.dtype.name}:{list(array.shape)}".encode())
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
