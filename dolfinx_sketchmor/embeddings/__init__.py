"""Oblivious embeddings Ω of ℓ₂, generated from a seed and never stored, and their sizes."""

from .base import Embedding
from .gaussian import Gaussian
from .product import Product
from .rademacher import Rademacher
from .sizes import gaussian_size, greedy_size, single_vector_size, srht_size
from .sparse_sign import SparseSign
from .srht import SRHT

KINDS: dict[str, type]
KINDS = {"sparse_sign": SparseSign, "srht": SRHT, "gaussian": Gaussian, "rademacher": Rademacher}

__all__ = [
    "SRHT",
    "Embedding",
    "Gaussian",
    "Product",
    "Rademacher",
    "SparseSign",
    "gaussian_size",
    "greedy_size",
    "single_vector_size",
    "srht_size",
]
