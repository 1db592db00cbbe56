"""Standardizing features by the mean and deviation of all rows, wherever those rows are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsg_mpi.core.arrays import Floats
from dsg_mpi.inputs.data.shard import Schema

_CHUNK = 2**20  # values handled at once, so that no temporary is as large as the data


@dataclass
class Moments:
    """Each column's mean and sum of squared deviations from it."""

    count: int
    mean: Floats
    squares: Floats

    def deviation(self) -> Floats:
        """Return the population standard deviation, or 1 for a column that is constant up to rounding."""
        deviation = np.sqrt(self.squares / self.count)
        noise = min(self.count, 1000) * np.finfo(float).eps * np.abs(self.mean)
        return np.where(deviation <= noise, 1.0, deviation)


def _chunks(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


@np.errstate(over="ignore", invalid="ignore")
def moments(features: Any) -> Moments:
    """Return the moments of each column of a dense or sparse matrix."""
    count, width = features.shape
    if isinstance(features, np.ndarray):
        chunks = _chunks(count, 1 + _CHUNK // width)
        mean = features.mean(axis=0)
        # This corrects the rounding error of the mean.
        mean += sum((features[rows] - mean).sum(axis=0) for rows in chunks) / count
        squares = np.sum([((features[rows] - mean) ** 2).sum(axis=0) for rows in chunks], axis=0)
        return Moments(count, mean, squares)

    def column_sums(term: Any) -> Floats:
        total = np.zeros(width)
        for chunk in _chunks(features.nnz, _CHUNK):
            np.add.at(total, features.indices[chunk], term(features.data[chunk], features.indices[chunk]))
        return total

    zeros = count - column_sums(lambda values, columns: 1.0)
    mean = column_sums(lambda values, columns: values) / count
    mean += (column_sums(lambda values, columns: values - mean[columns]) - zeros * mean) / count
    squares = column_sums(lambda values, columns: (values - mean[columns]) ** 2) + zeros * mean**2
    return Moments(count, mean, squares)


@np.errstate(over="ignore", invalid="ignore")
def merge_moments(a: Moments, b: Moments) -> Moments:
    """Merge by the pairwise update of Chan, Golub and LeVeque, which stays accurate when the mean is large."""
    count, gap = a.count + b.count, b.mean - a.mean
    squares = a.squares + b.squares + gap**2 * (a.count * b.count / count)
    return Moments(count, a.mean + gap * (b.count / count), squares)


def _rescale(features: Any, centre: Floats | None, scale: Floats) -> None:
    """Standardize in place. Sparse features take no centre, which would fill in their zeros."""
    if isinstance(features, np.ndarray):
        if centre is not None:
            features -= centre
        features /= scale
    else:
        for chunk in _chunks(features.nnz, _CHUNK):
            features.data[chunk] /= scale[features.indices[chunk]]


def scale_and_add_intercept(features: Any, schema: Schema) -> Any:
    """Scale encoded features in place, and return them with the intercept column if the model has one."""
    if schema.centre is not None and not isinstance(features, np.ndarray):
        features = features.toarray()
    if schema.scale is not None:
        _rescale(features, schema.centre, schema.scale)
    return _with_intercept(features) if schema.intercept else features


def _with_intercept(features: Any) -> Any:
    """Return the features with a last column of ones."""
    count, width = features.shape
    if isinstance(features, np.ndarray):
        return np.column_stack([features, np.ones(count)])
    ends = features.indptr[1:]
    starts = features.indptr + np.arange(count + 1)
    small = starts[-1] < 2**31
    parts = (
        np.insert(features.data, ends, 1.0),
        np.insert(features.indices, ends, width),
        starts.astype(features.indptr.dtype if small else np.int64),
    )
    return type(features)(parts, shape=(count, width + 1))
