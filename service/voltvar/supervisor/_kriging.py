"""From the residuals at some meters to the model's error everywhere, by kriging (a Gaussian process).

A meter's residual is `y = e + g + noise`: the model's error there, and its own gain error. The errors have
the covariance `K = s^2 sum(theta_c K_c) + F F'`, with `s` the feeder's load, `K_c` the causes of
`grid.model_error`, and `F` the effects of what is only estimated, such as the supply voltage. Then

    gain      g = var_g G (persistent part of K + var_g G)^-1 mean(y)
    error     e = K[nodes, meters] K[meters, meters]^-1 (y - g)
    variance      the mean square of what the same weights leave of seeded draws from K

`theta` and `var_g` are those under which the residuals are most likely, by MacKay's update: each becomes the
sum of squares that its cause explains, over the degrees of freedom that it takes.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from voltvar.grid.model_error import CAUSES, COLUMNS_AT_ONCE, ModelError
from voltvar.grid.network import Floats, Indices

PARTS = len(CAUSES) + 1
"""The causes, and last the noise that no two channels share."""
GAIN_SIGMA_PU = 0.002

_NOISE_PU = 3e-4
_LEAST_NOISE_PU = 1e-4
# The share of a gain error's variance that differs between a meter's phases, each with its own transformer.
_GAIN_BY_PHASE = 0.6
# The share of the model's error variance that does not average out over days.
_PERSISTENT = 0.5
# What is assumed before any reading counts as this many degrees of freedom.
PRIOR_FREEDOM = 2.0
_GAIN_ROUNDS = 4
_DRAWS = 128
_MOST_KEPT = 200_000


@dataclass(frozen=True, eq=False)
class Gains:
    values: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Weights:
    """What follows from one set of channels. Variances are for the customers' rows."""

    to_nodes: Floats
    """Nodes by channels."""
    to_customers: Floats
    squared: Floats
    """Customers by channels, and the squares of those."""
    load_variance: Floats
    """To be multiplied by the square of the load."""
    fixed_variance: Floats
    own_load_kw_per_pu: Floats
    """How much more a customer is likely to be drawing, for each pu that its voltage is below the model's."""


class Kriging:
    """`channels` and `customers` weigh the nodes, `meter` numbers each channel's, and `estimated` is `F`."""

    def __init__(
        self, error: ModelError, channels: csr_array, meter: Indices, customers: csr_array, estimated: Floats
    ) -> None:
        self.error = error
        self._channels, self._meter, self._customers, self._estimated = channels, meter, customers, estimated
        count = len(meter)
        self._parts = np.empty((PARTS, count, count))
        for first in range(0, count, COLUMNS_AT_ONCE):
            columns = slice(first, first + COLUMNS_AT_ONCE)
            for cause, covariance in enumerate(error.covariances(channels[columns].T.toarray())):
                self._parts[cause, :, columns] = channels @ covariance
        self._parts[-1] = _NOISE_PU**2 * np.eye(count)
        draws = error.draws(csr_array(vstack([channels, customers])), _DRAWS)
        draws /= np.sqrt(_DRAWS)
        self._channel_draws, self._customer_draws = draws[:, :count].copy(), draws[:, count:].copy()
        self._seen = channels @ estimated
        self._kept: tuple[bytes | None, list[Floats]] = (None, [])
        self._on_primary = channels @ error.on_primary > 0

    def parts(self, used: Indices, theta: Floats, load: float) -> Floats:
        """Parts by channels by channels."""
        return np.asarray(self._parts[:, used[:, None], used] * (theta * load**2)[:, None, None])

    def covariance(self, used: Indices, theta: Floats, load: float) -> Floats:
        seen = self._seen[used]
        least = _LEAST_NOISE_PU**2 * np.eye(len(used))
        return np.asarray(self.parts(used, theta, load).sum(axis=0) + seen @ seen.T + least)

    def gain_pattern(self, used: Indices) -> Floats:
        return np.asarray((1 - _GAIN_BY_PHASE) * self._same_meter(used) + _GAIN_BY_PHASE * np.eye(len(used)))

    def gains(self, used: Indices, means: Floats, theta: Floats, load: float) -> Gains:
        """Meters that stand close together, and so must agree, show how large gain errors are here.

        One behind a service transformer has no say, as its error cannot be told from its customer's drop.
        """
        persistent, pattern = self.covariance(used, _PERSISTENT * theta, load), self.gain_pattern(used)
        telling = np.flatnonzero(self._on_primary[used])
        variance, among = GAIN_SIGMA_PU**2, np.ix_(telling, telling)
        for _ in range(_GAIN_ROUNDS):
            prior = variance * pattern[among]
            precision = np.linalg.inv(persistent[among] + prior)
            pulls = precision @ means[telling]
            squares = variance * pulls @ prior @ pulls + PRIOR_FREEDOM * GAIN_SIGMA_PU**2
            variance = squares / (np.sum(precision * prior) + PRIOR_FREEDOM)
        prior = variance * pattern
        weights = prior @ np.linalg.inv(persistent + prior)
        return Gains(weights @ means, prior - weights @ prior)

    def leaving_out(self, used: Indices, covariance: Floats) -> tuple[Floats, Floats]:
        """The matrix that gives each residual less what the other meters foresee of it, and its sigma."""
        precision = np.linalg.inv(covariance)
        own = np.linalg.inv(precision * self._same_meter(used))
        return own @ precision, np.sqrt(np.maximum(np.diag(own), 0))

    def weights(self, used: Indices, theta: Floats, load: float, gains: Gains, owners: Indices) -> Weights:
        causes, seen = theta[:-1], self._seen[used]
        with_nodes = self._estimated @ seen.T
        for size, covariance in zip(causes, self._with_nodes(used), strict=True):
            with_nodes += size * load**2 * covariance
        to_nodes = with_nodes @ np.linalg.inv(self.covariance(used, theta, load))
        to_customers = self._customers @ to_nodes
        squared = to_customers**2

        sizes = np.sqrt(causes).astype(np.float32)
        errors = np.tensordot(sizes, self._customer_draws, 1)
        left = errors - to_customers @ np.tensordot(sizes, self._channel_draws[:, used], 1)
        noise = theta[-1] * _NOISE_PU**2 * (1 + squared.sum(axis=1))
        unseen = self._customers @ self._estimated - to_customers @ seen
        of_gains = ((to_customers @ gains.covariance) * to_customers).sum(axis=1)

        own_variance_kw2 = (causes[:-1] @ self.error.load_sigma_kw**2)[owners]
        with_own_load = own_variance_kw2 * self.error.own_drop_pu_per_kw[owners]
        return Weights(
            to_nodes,
            to_customers,
            squared,
            (left**2).sum(axis=1) + noise,
            (unseen**2).sum(axis=1) + np.maximum(of_gains, 0),
            with_own_load / ((errors**2).sum(axis=1) + (GAIN_SIGMA_PU / load) ** 2),
        )

    def _with_nodes(self, used: Indices) -> Iterable[Floats]:
        """For each cause, nodes by channels. They are kept for the next call unless they are large."""
        if self._kept[0] != used.tobytes():
            found = self.error.covariances(self._channels[used].T.toarray())
            if len(used) * len(self._estimated) > _MOST_KEPT:
                return found
            self._kept = (used.tobytes(), list(found))
        return self._kept[1]

    def _same_meter(self, used: Indices) -> Floats:
        return np.asarray(self._meter[used, None] == self._meter[used], dtype=float)
