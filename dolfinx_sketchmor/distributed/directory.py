"""Finds what other ranks hold under integer keys, with no rank seeing more than its share."""

from mpi4py import MPI

import numpy as np

from .halo import exchange
from .ranks import any_rank


def mixed(bits: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64: a bijection of 64 bits that leaves no pattern."""
    bits = bits.astype(np.uint64)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


class _Route:
    """Takes a row for each key to the rank that answers for that key, and replies back."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        ranks = (mixed(keys) % np.uint64(comm.size)).astype(np.int64)
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        return exchange(self._comm, rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        replies = np.empty(len(self._order), rows.dtype)
        replies[self._order] = exchange(self._comm, rows, self._received, self._sent)
        return replies


def has_repeats(comm: MPI.Comm, keys: np.ndarray) -> bool:
    """Whether any key occurs twice, on one rank or on two."""
    return any_rank(comm, (np.diff(np.sort(_Route(comm, keys).send(keys))) == 0).any())


def look_up(comm: MPI.Comm, keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The value that some rank has for each `wanted` key, or -1. All are int64."""
    offers, questions = _Route(comm, keys), _Route(comm, wanted)
    keys, values, wanted = offers.send(keys), offers.send(values), questions.send(wanted)
    answers = np.full(len(wanted), -1, np.int64)
    if len(keys):
        order = np.argsort(keys)
        places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        answers = np.where(keys[places] == wanted, values[places], answers)
    return questions.reply(answers)
