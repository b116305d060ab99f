"""Tracks, as the transitions between their successive points."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from geomstats_wanpf._complex import for_user
from geomstats_wanpf._data.reading import as_rows, is_point_shape, on_space
from geomstats_wanpf._geometry.backend import read_numbers
from geomstats_wanpf._geometry.geometry import Geometry


@dataclass
class Transitions:
    #: (n, N): the point before each start, or that start itself if it begins a track. On a
    #: quotient, it and the end are aligned to the start.
    befores: Tensor
    starts: Tensor
    ends: Tensor
    #: (n,): the time of each start, and the time from there to the end.
    times: Tensor
    gaps: Tensor

    @classmethod
    def of(cls, geometry: Geometry, x: Tensor, times: Tensor, is_first: Tensor) -> Transitions:
        """From the points of all tracks in a row, with a mask of those that begin a track."""
        start = (~is_first[1:]).nonzero()[:, 0]
        before = start - (~is_first[start]).long()
        befores, ends = (geometry.aligned(x[rows], x[start]) for rows in (before, start + 1))
        return cls(befores, x[start], ends, times[start], times[start + 1] - times[start])

    def conditions(self, theta: Tensor) -> Tensor:
        """The time of each start, beside the unknowns."""
        return torch.cat([self.times[:, None], theta.expand(len(self), -1)], 1)

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, rows: Tensor | slice) -> Transitions:
        return Transitions(*(getattr(self, field.name)[rows] for field in fields(self)))


def _is_sequence(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _each(values: Any) -> list[Any]:
    """The entries along the first axis. A data frame would give the names of its columns."""
    return list(values.to_numpy() if hasattr(values, "to_numpy") else values)


def read_tracks(
    geometry: Geometry, tracks: Any, times: Any, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Return all the user's flat points, their times, and a mask of those that begin a track.

    ``times`` is one array for all tracks, or one for each. A single track needs no list around it.
    """
    if not (_is_sequence(times) and _is_sequence(tracks) and len(times) and len(tracks)):
        raise ValueError(
            "X must hold tracks, and times the times of their points: one array for all, or one "
            "for each track. For a fixed step dt, give times=dt * np.arange(n_times)."
        )
    tracks = _each(tracks)
    times = _each(times)
    if not _is_sequence(times[0]):
        first = for_user(read_numbers(tracks[0], "X", device, geometry.shape), geometry.shape)
        is_point = is_point_shape(geometry, tuple(first.shape)) or not first.ndim
        tracks = [tracks] if is_point and len(tracks) == len(times) else tracks
        times = [times] * len(tracks)
    if len(times) != len(tracks):
        raise ValueError(f"X has {len(tracks)} tracks, but times has {len(times)} arrays.")
    points = []
    clocks = []
    for index, (track, own) in enumerate(zip(tracks, times, strict=True)):
        name = f"Track {index} of X"
        points.append(as_rows(geometry, track, name, device))
        clocks.append(_read_times(own, len(points[-1]), index, device))
    lengths = torch.tensor([len(own) for own in clocks], device=device)
    track_of = torch.repeat_interleave(lengths)
    row_in_track = (
        torch.arange(len(track_of), device=device) - (lengths.cumsum(0) - lengths)[track_of]
    )

    def label(row: int) -> str:
        return f"row {int(row_in_track[row])} of track {int(track_of[row])}"

    return on_space(geometry, torch.cat(points), "X", label), torch.cat(clocks), row_in_track == 0


def _read_times(given: Any, n: int, track: int, device: torch.device) -> Tensor:
    if "time" in str(
        getattr(given[0] if _is_sequence(given) and len(given) else given, "dtype", "")
    ):
        raise ValueError("times must be plain numbers, in the unit of your rates, and not dates.")
    times = read_numbers(given, "times", device)
    if times.shape != (n,):
        raise ValueError(
            f"Track {track} has {n} points, but its times are shaped {tuple(times.shape)}. For "
            "tracks of unequal lengths, give times as a list with one array for each."
        )
    is_bad = ~times.isfinite()
    is_bad[1:] |= ~(times.diff() > 0)
    if is_bad.any():
        raise ValueError(
            f"times must be finite and increasing, but are not at row {int(is_bad.nonzero()[0])} "
            f"of track {track}. Sort each track, and drop any repeated times."
        )
    return times
