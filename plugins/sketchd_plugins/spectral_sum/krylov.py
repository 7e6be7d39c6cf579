"""Block Lanczos on G = AAᵀ, and the two low-rank stand-ins for G that it gives."""

from dataclasses import dataclass

import numpy as np

from sketchd.toolkit import Floats

#: Eigenvalues of G below this share of the largest are rounding.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Rule:
    """Singular values, and each probe's squared component along each: a quadrature rule."""

    values: Floats
    weights: Floats


@dataclass(frozen=True)
class Rules:
    """`gauss` is G within the Krylov space. `radau` is its Nyström extension, with a node at 0.

    Near each of the Gauss rule's values lies a singular value of at most its `ceiling`.
    """

    gauss: Rule
    radau: Rule
    ceilings: Floats


class BlockLanczos:
    """An orthonormal basis of span(Z, GZ, G²Z, ...), where Z is some columns of the probes.

    The caller multiplies `block` by G, and hands the product to `extend`.
    """

    def __init__(self, probes: Floats, columns: slice) -> None:
        self.probes, self.columns = probes, columns
        self.block: Floats = np.linalg.qr(probes[:, columns])[0]
        self._basis: list[Floats] = []
        self._projected = np.zeros((0, 0))
        self._coupling = np.zeros((0, 0))
        self._components = self.block.T @ probes

    @property
    def exhausted(self) -> bool:
        return not self.block.size

    def extend(self, product: Floats) -> None:
        if self.exhausted:
            return
        self._basis.append(self.block)
        width = self.block.shape[1]
        self._projected = np.pad(self._projected, (0, width))
        self._projected[-width:] = self._orthogonalize(product).T

        directions, lengths, _ = np.linalg.svd(product, full_matrices=False)
        directions = directions[:, lengths > ROUNDING * np.abs(self._projected).max()]
        # A short remainder is mostly rounding, which need not be orthogonal to the basis.
        self._orthogonalize(directions)
        lengths, axes = np.linalg.eigh(directions.T @ directions)
        self.block = directions @ (axes[:, lengths > 0.25] / np.sqrt(lengths[lengths > 0.25]))
        self._coupling = self.block.T @ product
        self._components = np.vstack([self._components, self.block.T @ self.probes])

    def rules(self) -> Rules:
        squares, vectors = np.linalg.eigh(self._projected)
        real = squares > ROUNDING * max(squares[-1], 0)
        inside, outside = np.split(self._components, [len(squares)])
        squares, vectors = squares[real], vectors[:, real]
        values, components = np.sqrt(squares), vectors.T @ inside
        leaks = self._coupling @ vectors[-self._coupling.shape[1] :]

        # The Nyström extension is FFᵀ, where F = (Ritz vectors × values) + (next block × tail).
        tail = leaks / values
        extended, axes = np.linalg.eigh(np.diag(squares) + tail.T @ tail)
        extended = np.sqrt(np.maximum(extended, squares))
        along = axes.T @ (values[:, None] * components + tail.T @ outside) / extended[:, None]
        ceilings = np.sqrt(squares + np.linalg.norm(leaks, axis=0))
        return Rules(Rule(values, components**2), Rule(extended, along**2), ceilings)

    def _orthogonalize(self, block: Floats) -> Floats:
        """Take the basis out of a block, in place, and return how much of each vector went."""
        shares = []
        for earlier in reversed(self._basis):
            shares.append(earlier.T @ block)
            block -= earlier @ shares[-1]
        return np.vstack(shares[::-1])
