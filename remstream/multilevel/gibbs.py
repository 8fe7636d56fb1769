"""The Gibbs sampler, with all chains and networks in each step.

    θ̂_k ~ N(μ + Zδ_k, Ω_k)    δ_k ~ N(0, Σ)    μ flat, or smooth where it is a curve
    Σ ~ inverse Wishart(η + R − 1, 2η diag(ξ²))    ξ_i ~ N(0, d² / 2)

That is Huang and Wand's prior, with ξ_i² for their 1/α_i. Drawing Σ given δ and δ given Σ crawls
where a variance is near 0, as each pins the other down. So a sweep also has two steps that move
both at once, `stretch` and `shear`. Every step leaves the same posterior unchanged.
"""

import numpy as np

from remstream.multilevel.algebra import diagonal, invert_lower, outer, times
from remstream.multilevel.marginal import starts
from remstream.multilevel.network_likelihoods import StackedLikelihoods


class Chains:
    """The state of C chains over K networks, P coefficients and R random ones."""

    def __init__(
        self,
        stacked: StackedLikelihoods,
        random: np.ndarray,
        count: int,
        eta: float,
        d: float,
        rng: np.random.Generator,
    ) -> None:
        self.random, self.eta, self.d, self.rng = random, eta, d, rng
        self.freedom = eta + len(random) - 1
        self.total = stacked.information.sum(axis=0) + stacked.penalty
        self.rows = stacked.information.take(random, axis=1)  # (K, R, P)
        self.of_random = self.rows.take(random, axis=2)  # (K, R, R): the information on δ
        self.shift = stacked.shift
        # Chains start far apart, so that R-hat can tell if they have not met.
        wide, narrow = (np.diag(start) for start in starts(stacked, random))
        sd = narrow * (3 * wide / narrow) ** rng.random((count, len(random)))
        self.precision = diagonal(sd**-2)  # (C, R, R): Σ⁻¹
        self.draw_scales()
        self.draw_coefficients()

    def sweep(self) -> None:
        size = len(self.random)
        for _ in range(2):  # these steps are cheap beside the last
            self.draw_precision()
            self.draw_scales()
            if size > 1:
                self.shear(*np.split(self.rng.permutation(size), [size // 2]))
            self.stretch()
        self.draw_coefficients()

    def draw_coefficients(self) -> None:
        """μ with δ integrated out, then δ given μ."""
        whitener = invert_lower(np.linalg.cholesky(self.precision[:, None] + self.of_random))
        rows, own = whitener @ self.rows, times(whitener, self.shift[..., self.random])

        chains, networks, size, width = rows.shape
        stacked = rows.reshape(chains, networks * size, width)
        precision = self.total - stacked.mT @ stacked
        shift = self.shift.sum(axis=-2) - times(stacked.mT, own.reshape(chains, networks * size))
        self.mean = self._normal(precision, shift)

        centre = own - times(rows, self.mean[:, None])
        self.delta = times(whitener.mT, centre + self.rng.standard_normal(centre.shape))
        # (C, K, R): each network's h for δ, at this μ
        self.offset = self.shift[..., self.random] - times(self.rows, self.mean[:, None])

    def draw_precision(self) -> None:
        """Σ⁻¹ given δ and ξ is Wishart, drawn by Bartlett's decomposition."""
        chains, networks, size = self.delta.shape
        scatter = self.delta.mT @ self.delta + diagonal(2 * self.eta * self.scales)
        squares = self.rng.chisquare(self.freedom + networks - np.arange(size), (chains, size))
        bartlett = np.tril(self.rng.standard_normal(scatter.shape), -1) + diagonal(np.sqrt(squares))
        root = np.linalg.solve(np.linalg.cholesky(scatter).mT, bartlett)
        self.precision = root @ root.mT

    def draw_scales(self) -> None:
        """ξ² given Σ, as (C, R)."""
        rate = self.eta * np.diagonal(self.precision, axis1=1, axis2=2) + self.d**-2
        self.scales = self.rng.gamma((self.freedom + 1) / 2, 1 / rate)

    def stretch(self) -> None:
        """ξ given δ/ξ and Σ/ξξ'. Those have a prior free of ξ, which leaves a linear regression."""
        prior = 2 * self.scales / self.d**2
        precision = np.einsum("cki,kij,ckj->cij", self.delta, self.of_random, self.delta)
        score = (self.delta * self._scores()).sum(axis=1) - prior
        ratio = 1 + self._normal(precision + diagonal(prior), score)
        self.delta = self.delta * ratio[:, None]
        self.scales = self.scales * ratio**2
        self.precision = self.precision / outer(ratio)

    def shear(self, a: np.ndarray, b: np.ndarray) -> None:
        """The slopes B in δ_b = Bδ_a + e, given δ_a, the residuals e and the rest of Σ.

        Under an inverse Wishart, B is normal with the precision Σ⁻¹[b, b] ⊗ 2η diag(ξ_a²).
        """
        chains, networks, size = self.delta.shape
        predictors, prior = self.delta.take(a, axis=2), 2 * self.eta * self.scales[:, a]
        rows = self.precision[:, b]
        information = self.of_random[:, b[:, None], b].reshape(networks, -1)
        kronecker = information.T @ outer(predictors).reshape(chains, networks, -1)
        kronecker += rows[:, :, b].reshape(chains, -1, 1) * diagonal(prior).reshape(chains, 1, -1)
        precision = kronecker.reshape(chains, len(b), len(b), len(a), len(a)).swapaxes(2, 3)
        score = self._scores()[:, :, b].mT @ predictors + rows[:, :, a] * prior[:, None]
        flat = score.reshape(chains, -1)
        step = self._normal(precision.reshape(*flat.shape, -1), flat).reshape(score.shape)

        self.delta[:, :, b] += predictors @ step.mT
        undo = diagonal(np.ones((chains, size)))
        undo[:, b[:, None], a] = -step
        self.precision = undo.mT @ self.precision @ undo

    def _scores(self) -> np.ndarray:
        """(C, K, R): the slope of each network's log-likelihood in its δ."""
        return self.offset - (self.delta.swapaxes(0, 1) @ self.of_random).swapaxes(0, 1)

    def _normal(self, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """A draw for each chain from N(precision⁻¹ shift, precision⁻¹)."""
        noise = times(np.linalg.cholesky(precision), self.rng.standard_normal(shift.shape))
        return np.linalg.solve(precision, (shift + noise)[..., None])[..., 0]
