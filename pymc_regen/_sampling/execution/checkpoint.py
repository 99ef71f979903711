"""A directory of finished work, from which a killed run resumes."""

import json
import os
import uuid
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from pymc_regen._trace.format import FORMAT_ATTR, FORMAT_VERSION, check_format
from pymc_regen._types import Array, Block, Tuned

_HEADER = "run.json"
_PARTIAL = ".partial"


class Checkpoint:
    """Each file appears whole or not at all. None holds a pickle."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._header = self._read_header()

    @property
    def seed(self) -> int | None:
        """The seed of the run that was checkpointed here, if any."""
        return None if self._header is None else int(self._header["seed"])

    def claim(self, run: Mapping[str, Any]) -> None:
        """Begin the run with these settings, or check that it is the one already here."""
        header = {FORMAT_ATTR: FORMAT_VERSION, **run}
        if self._header is None:
            self._path.mkdir(parents=True, exist_ok=True)
            self._write(_HEADER, lambda file: file.write(json.dumps(header, indent=1).encode()))
        elif changed := [name for name in header if header[name] != self._header.get(name)]:
            raise ValueError(
                f"The checkpoint at {self._path} belongs to a run that differs in its "
                f"{', '.join(changed)}. Repeat that run's call, or choose another path."
            )

    def save_warm_up(self, tuned: Tuned, pilots: Sequence[Block]) -> None:
        for index, pilot in enumerate(pilots):
            self.save_block(f"pilot-{index}", pilot)
        self._save("tuned", tuned)

    def load_warm_up(self, pilots: int) -> tuple[Tuned, list[Block]] | None:
        tuned = self._load("tuned")
        if tuned is None:
            return None
        found = [self.load_block(f"pilot-{index}") for index in range(pilots)]
        blocks = [block for block in found if block is not None]
        return (tuned, blocks) if len(blocks) == pilots else None

    def keep_chunk(self, chunk: int) -> int:
        """The length of the pieces that the run began with, which is ``chunk`` for a new run."""
        stored = self._load("chunk")
        if stored is None:
            self._save("chunk", {"draws": chunk})
        return chunk if stored is None else int(stored["draws"])

    def save_block(self, name: str, block: Block) -> None:
        arrays = {f"stats.{stat}": values for stat, values in block.stats.items()}
        arrays |= {"positions": block.positions, "regeneration": block.regeneration}
        self._save(name, {**arrays, "closed": np.array(block.closed)})

    def load_block(self, name: str) -> Block | None:
        arrays = self._load(name)
        if arrays is None:
            return None
        stats = {k.removeprefix("stats."): v for k, v in arrays.items() if k.startswith("stats.")}
        return Block(arrays["positions"], arrays["regeneration"], stats, bool(arrays["closed"]))

    def _read_header(self) -> dict[str, Any] | None:
        if not self._path.exists():
            return None
        if self._path.is_dir() and all(f.suffix == _PARTIAL for f in self._path.iterdir()):
            return None
        try:
            header = json.loads((self._path / _HEADER).read_text())
            int(header[FORMAT_ATTR])
        except (OSError, ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self._path} exists and is not a checkpoint. Give a new or an empty directory."
            ) from None
        check_format(header)
        return header

    def _save(self, name: str, arrays: Mapping[str, Any]) -> None:
        self._write(f"{name}.npz", lambda file: np.savez(file, **arrays))

    def _load(self, name: str) -> dict[str, Array] | None:
        """None for a missing or damaged file: the seed gives the same work again."""
        try:
            with (self._path / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def _write(self, name: str, write: Callable[[IO[bytes]], Any]) -> None:
        partial = self._path / f"{uuid.uuid4().hex}{_PARTIAL}"
        try:
            with partial.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path / name)
        finally:
            partial.unlink(missing_ok=True)
