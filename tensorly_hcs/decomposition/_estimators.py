"""``Tucker`` and ``CP``: the decompositions as objects. Pickles name this module."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

from ..sources.labelled import Labels, labels_of
from ._api.cp import parafac
from ._api.samples import rows_of, samples_of
from ._api.tucker import tucker


class _Estimator:
    """Keeps the options of a decomposition function as attributes, and its last result."""

    _function: ClassVar[Callable[..., Any]]
    _labels: Labels | None = None

    def __init__(self, rank: Any, options: dict[str, Any]) -> None:
        defaults = self._defaults()
        if unknown := options.keys() - defaults.keys():
            raise TypeError(
                f"{type(self).__name__} has no option {', '.join(sorted(unknown))}. "
                f"Choose from {', '.join(defaults)}."
            )
        self.rank = rank
        vars(self).update(defaults | options)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls._function).parameters.values()
        return {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}

    def _options(self) -> dict[str, Any]:
        # An object that an earlier release pickled lacks the newer options.
        return {name: getattr(self, name, value) for name, value in self._defaults().items()}

    def fit(self, tensor: Any) -> Self:
        """Decompose `tensor`, set ``decomposition_`` and ``errors_``, and return this object."""
        options = self._options() | {"return_errors": True}
        self.decomposition_, self.errors_ = type(self)._function(tensor, self.rank, **options)
        self._labels = labels_of(tensor)
        return self

    def fit_transform(self, tensor: Any) -> Any:
        """Decompose `tensor` and return the model; with ``return_errors``, the errors too."""
        self.fit(tensor)
        if self._options()["return_errors"]:
            return self.decomposition_, self.errors_
        return self.decomposition_

    def transform(self, tensor: Any, mode: int = 0) -> Any:
        """Map new samples onto the fitted model, by least squares.

        Parameters
        ----------
        tensor : tensor
            Of the fitted shape, but of any length along `mode`. It is read once. If this and
            the fitted tensor are xarray ``DataArray`` objects, they are matched by name.
        mode : int
            The mode of the fitted tensor along which the samples lie.

        Returns
        -------
        tensor of shape (n_samples, rank)
            One new row of that mode's factor per sample, with all else as it was fitted.
        """
        return rows_of(self._fitted(), tensor, mode, self._labels)

    def inverse_transform(self, rows: Any, mode: int = 0) -> Any:
        """Form the dense samples that rows of one factor stand for.

        Parameters
        ----------
        rows : tensor of shape (n_samples, rank)
            What :meth:`transform` returned.
        mode : int
            The mode along which the samples lie.
        """
        return samples_of(self._fitted(), rows, mode)

    def _fitted(self) -> Any:
        if not hasattr(self, "decomposition_"):
            raise ValueError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.decomposition_

    def __repr__(self) -> str:
        defaults = self._defaults()
        changed = [
            f", {name}={value!r}"
            for name, value in self._options().items()
            if isinstance(value, str | int | float) and value != defaults[name]
        ]
        return f"{type(self).__name__}(rank={self.rank!r}{''.join(changed)})"


class Tucker(_Estimator):
    """Tucker decomposition, in place of :class:`tensorly.decomposition.Tucker`.

    Parameters
    ----------
    rank : int, sequence of int, float, "same" or None
        The shape of the core, or as a float the ratio of parameters to entries.
    **options
        Any keyword of :func:`tucker`. Each is kept as an attribute.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    """

    _function = tucker

    def __init__(self, rank: Any = None, **options: Any) -> None:
        super().__init__(rank, options)


class CP(_Estimator):
    """CP decomposition, in place of :class:`tensorly.decomposition.CP`.

    Parameters
    ----------
    rank : int, float or "same"
        The number of components, or as a float the ratio of parameters to entries.
    **options
        Any keyword of :func:`parafac`. Each is kept as an attribute.

    Attributes
    ----------
    decomposition_ : CPTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    """

    _function = parafac

    def __init__(self, rank: Any, **options: Any) -> None:
        super().__init__(rank, options)
