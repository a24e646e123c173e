"""Summaries of the data that starting values and default priors are scaled from."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from autoconj.data.values import CATEGORY
from autoconj.gp.parameters.periods import strong_periods
from autoconj.gp.parameters.weighted import distinct_rows, spread_of

Columns = tuple[int | str, ...]

_SEARCH_ROWS = 256  # five eigendecompositions of this size take under a tenth of a second
_SEARCH_MAX_COLUMNS = 3  # with more, rows lie too far apart, so columns are tried one by one
_PROBE_ROWS = 64  # enough for a formula that is no covariance to show a negative eigenvalue


@dataclass(frozen=True)
class Scales:
    """The summaries of the data from which one kernel takes its starting values."""

    X: NDArray  # (n, d)
    signal: NDArray  # (n,): a rough reading of f at each row, in any units
    variance: float  # the prior variance of f that this kernel should supply
    names: tuple[str, ...] | None
    kinds: tuple[str, ...]  # of each column: "number", "time", "duration" or "category"
    headroom: float = 1.0  # how many times `variance` f needs, if its outliers prove to be signal
    shrink: float = 1.0  # a factor on lengthscales that starts terms of one kind apart
    taken_periods: tuple[float, ...] = ()  # those of the kernel's other terms
    is_envelope: bool = False  # whether this kernel multiplies a periodic one
    groupings: tuple[int, ...] = ()  # columns that are categories because a `Categorical` says so
    numbered_categories: tuple[int, ...] = ()  # numeric columns that a frame declared categorical
    weights: NDArray | None = None  # (n,)
    may_be_wiggly: bool = True  # whether to search `signal` for a short lengthscale

    @property
    def centre(self) -> NDArray:
        """Each column's mean."""
        return np.average(self.X, axis=0, weights=self.weights)

    @property
    def spread(self) -> NDArray:
        """Each column's standard deviation."""
        return spread_of(self.X, self.weights)

    @property
    def category_columns(self) -> tuple[int, ...]:
        """The positions of the columns whose values are only equal or unequal."""
        kinds = enumerate(self.kinds)
        return tuple(j for j, kind in kinds if kind == CATEGORY or j in self.groupings)

    def without_groupings(self, columns: Columns) -> "Scales":
        """These scales, with any numeric ones among `columns` read as numbers."""
        named = set(map(self.position, columns))
        return replace(self, groupings=tuple(j for j in self.groupings if j not in named))

    def numeric_columns(self, columns: Columns | None, user: str) -> Columns | None:
        """The columns for a `user` that needs numbers: those named, or else all that hold them."""
        advice = "For an effect of each category, add kernels.Categorical(columns=...)."
        for position in map(self.position, columns or ()):
            if self.kinds[position] == CATEGORY:
                raise ValueError(
                    f"{user} needs numbers, but {self.title(position)} holds categories. {advice}"
                )
        if columns is not None or not self.category_columns:
            return columns
        if len(self.category_columns) == len(self.kinds):
            raise ValueError(f"{user} needs numbers, but X has only categories. {advice}")
        return tuple(j for j in range(len(self.kinds)) if j not in self.category_columns)

    def title(self, position: int) -> str:
        """A column, as a message names it."""
        return f"X column {self.names[position] if self.names else position!r}"

    def select(self, columns: Columns | None) -> tuple["Scales", Columns | None]:
        """The scales of some columns, and those columns by position."""
        if columns is None:
            return self, None
        positions = tuple(self.position(column) for column in columns)
        groupings = tuple(j for j, position in enumerate(positions) if position in self.groupings)
        kinds = tuple(self.kinds[position] for position in positions)
        return replace(self, X=self.X[:, positions], kinds=kinds, groupings=groupings), positions

    def position(self, column: int | str) -> int:
        """Where a column, given by name or by position, is in X."""
        width = self.X.shape[1]
        if isinstance(column, str):
            if self.names is None or column not in self.names:
                has = "X has no column names" if self.names is None else f"X has {list(self.names)}"
                raise ValueError(f"The model asks for column {column!r}, but {has}.")
            return self.names.index(column)
        if not -width <= column < width:
            raise ValueError(f"The model asks for column {column}, but X has {width} columns.")
        return column % width

    def lengthscales(self) -> NDArray:
        """One a column: such that two typical rows are well correlated, unless f is wigglier."""
        varying = max(1, int(np.count_nonzero(np.ptp(self.X, axis=0))))
        # Two rows differ by √2 deviations in a numeric column, and by 1 in a category column.
        is_category = np.isin(range(self.X.shape[1]), self.category_columns)
        lengthscales = np.where(is_category, np.sqrt(0.5), self.spread) * np.sqrt(varying)
        if self.is_envelope:
            # The wiggles are the periodic factor's. A short envelope would hide that they repeat.
            return 3 * lengthscales * self.shrink
        if self.may_be_wiggly and (numeric := np.flatnonzero(~is_category)).size:
            scales = self.select(tuple(numeric))[0]
            lengthscales[numeric] = scales._shortened(lengthscales[numeric])
        return lengthscales * self.shrink

    def _shortened(self, broad: NDArray) -> NDArray:
        """The `broad` lengthscales of numeric columns, shortened where the signal is wiggly."""
        if np.count_nonzero(np.ptp(self.X, axis=0)) <= _SEARCH_MAX_COLUMNS:
            return broad * self._best_fraction(broad)
        for column in self._wiggly_columns():
            alone = self.select((column,))[0]
            broad[column] = alone._shortened(alone.spread)[0]
        return broad

    def _wiggly_columns(self) -> NDArray:
        """Columns along which neighbouring rows agree, in a way that no smooth curve explains."""
        X, signal = self._subsample(_SEARCH_ROWS)
        # Tied rows are shuffled, or their order would speak for some other column.
        shuffled, smooth, wiggly = np.random.default_rng(0).permutation(len(X)), [], []
        for x in ((X - X.mean(axis=0)) / spread_of(X)).T:
            basis = np.vander(x, 4)
            residual = signal - basis @ np.linalg.lstsq(basis, signal, rcond=None)[0]
            ordered = residual[shuffled[np.argsort(x[shuffled], kind="stable")]]
            smooth.append(signal @ signal - residual @ residual)
            wiggly.append(ordered[1:] @ ordered[:-1])
        # Four standard errors, and more than any smooth effect: correlated columns echo those.
        least = max(4 / np.sqrt(len(X)) * (signal @ signal), *smooth)
        return np.flatnonzero(np.array(wiggly) > least)

    def _best_fraction(self, broad: NDArray) -> float:
        """The fraction of `broad` with the best Gaussian evidence on a few rows.

        From too long a lengthscale a wiggly function looks like noise, and gradients vanish.
        """
        X, signal = self._subsample(_SEARCH_ROWS)
        if not np.any(signal):
            return 1.0
        scaled = (X - X[0]) / broad
        squared = ((scaled[:, None] - scaled[None]) ** 2).sum(axis=-1)
        # From almost no noise to almost nothing else, and lengthscales down to 1/81.
        noise_ratios = np.logspace(-2, 1.5, 8)[:, None]
        fractions = 3.0 ** -np.arange(5)
        scores = []
        for fraction in fractions:
            eigenvalues, vectors = np.linalg.eigh(np.exp(-0.5 * squared / fraction**2))
            variances = eigenvalues + noise_ratios
            misfit = ((signal @ vectors) ** 2 / variances).sum(axis=1)
            scores.append(-0.5 * np.min(len(X) * np.log(misfit) + np.log(variances).sum(axis=1)))
        # Each step down must earn two nats, so that chance does not pick a short one.
        return fractions[np.argmax(np.array(scores) - 2 * np.arange(len(fractions)))]

    def periods(self) -> NDArray:
        """For each column, the most marked period that no other term has taken."""
        chosen = []
        X, signal = self._distinct_inputs()
        for column in X.T:
            peaks, span = strong_periods(column, signal), np.ptp(column)
            # Periods that drift apart by under half a cycle over the data are one and the same.
            drift = span * np.abs(1 / peaks[:, None] - 1 / np.array(self.taken_periods))
            chosen.append(peaks[np.argmax(np.all(drift > 0.5, axis=1))])
        return np.array(chosen)

    def probe_rows(self) -> NDArray:
        """Rows at which to try a user's formula. A fixed count compiles once."""
        return self.X[np.linspace(0, len(self.X) - 1, _PROBE_ROWS).astype(int)]

    def _distinct_inputs(self) -> tuple[NDArray, NDArray]:
        """The distinct rows of X in sorted order, and the mean signal at each, less the first."""
        rows, group = distinct_rows(self.X)
        weights = np.ones(len(group)) if self.weights is None else self.weights
        signal = self.signal - self.signal[rows[0]]
        return self.X[rows], np.bincount(group, weights * signal) / np.bincount(group, weights)

    def _subsample(self, rows: int) -> tuple[NDArray, NDArray]:
        """Some distinct rows and their centred signal, whatever order the rows came in."""
        X, signal = self._distinct_inputs()
        if len(X) > rows:
            chosen = np.random.default_rng(0).choice(len(X), rows, replace=False)
            X, signal = X[chosen], signal[chosen]
        return X, signal - signal.mean()
