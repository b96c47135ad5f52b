"""What the estimators of Tucker, CP and PARAFAC2 models share."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, ClassVar, Concatenate, ParamSpec, Self

from tensorly.cp_tensor import CPTensor

from ..sources.labelled import Labels, labels_of
from . import _tuning as tuning
from ._api.samples import rows_of, samples_of
from ._arguments import cp_model_of, mode_set
from ._cp.task import CPTask
from ._iterate import History
from ._warnings import without_fit_warnings

Arguments = ParamSpec("Arguments")


def with_arguments_of(
    function: Callable[Concatenate[Any, Arguments], Any], by_keyword: str | None = None
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, Arguments], None]]:
    """Give a constructor the parameters and defaults that `function` has after the tensor.

    One that TensorLy's class lacks goes `by_keyword` only, so that the others keep their places.
    """
    tensor, *options = inspect.signature(function).parameters.values()
    options = [o.replace(kind=o.KEYWORD_ONLY) if o.name == by_keyword else o for o in options]
    parameters = [inspect.Parameter("self", tensor.kind), *sorted(options, key=lambda o: o.kind)]
    signature = inspect.Signature(parameters, return_annotation=None)

    def decorate(constructor: Callable[..., None]) -> Callable[..., None]:
        @wraps(constructor)
        def with_defaults(*args: Any, **kwargs: Any) -> None:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{constructor.__qualname__}() {error}") from None
            bound.apply_defaults()
            constructor(**bound.arguments)

        vars(with_defaults)["__signature__"] = signature
        return with_defaults

    return decorate


class Estimator:
    """Keeps the options of a decomposition function as attributes, and its last result."""

    _function: ClassVar[Callable[..., Any]]
    _labels: Labels | None = None
    _mask_of_fit: Any = None
    rank: Any

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of a constructor, such as its ``locals()``."""
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        _tensor, _rank, *options = inspect.signature(cls._function).parameters.values()
        return {option.name: option.default for option in options}

    def _options(self) -> dict[str, Any]:
        # An object that an earlier release pickled lacks the newer options.
        return {name: getattr(self, name, value) for name, value in self._defaults().items()}

    @classmethod
    def from_model(cls, model: Any, **options: Any) -> Self:
        """An estimator that is fitted with `model`, so that a saved one can score new samples.

        Parameters
        ----------
        model : CPTensor, TuckerTensor or Parafac2Tensor
            Of this class's kind. Its rank becomes the estimator's.
        **options
            Arguments of the constructor, such as `mask`.
        """
        checked, rank = cls._checked_model(model)
        estimator = cls(rank, **options)  # type: ignore[call-arg]
        estimator._keep_fit(checked, History(), None, None)
        return estimator

    @staticmethod
    def _checked_model(model: Any) -> tuple[Any, Any]:
        """`model` as this class's result, and its rank."""
        raise NotImplementedError

    def fit(self, tensor: Any, *, mask: Any = None) -> Self:
        """Decompose `tensor`, set the attributes that end in an underscore, and return this object.

        A `mask` stands in for the estimator's own, until the next fit.
        """
        options = self._options() | {"return_errors": True}
        options |= {} if mask is None else {"mask": mask}
        model, errors = type(self)._function(tensor, self.rank, **options)
        self._keep_fit(model, errors, labels_of(tensor), mask)
        return self

    def _keep_fit(self, model: Any, errors: list[float], labels: Labels | None, mask: Any) -> None:
        self.decomposition_, self.errors_ = model, list(errors)
        self._labels, self._mask_of_fit = labels, mask
        if isinstance(errors, History):
            self.n_iter_, self.converged_ = errors.n_sweeps, bool(errors.has_converged)
        else:  # TensorLy's solver has run, which stops early only if it has converged.
            self.n_iter_ = len(errors)
            self.converged_ = len(errors) < (self._options()["n_iter_max"] or tuning.MAX_SWEEPS)

    def fit_transform(self, tensor: Any, *, mask: Any = None) -> Any:
        """Decompose `tensor` and return the model; with ``return_errors``, the errors too."""
        self.fit(tensor, **({} if mask is None else {"mask": mask}))  # A subclass may lack it.
        if self._options()["return_errors"]:
            return self.decomposition_, self.errors_
        return self.decomposition_

    def _own_mask(self) -> Any:
        return self._options()["mask"] if self._mask_of_fit is None else self._mask_of_fit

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


class FactorEstimator(Estimator):
    """An estimator whose model has a factor for each mode, so that samples may lie along any."""

    def transform(self, tensor: Any, mode: int = 0, *, mask: Any = None) -> Any:
        """Map new samples onto the fitted model, by least squares.

        Parameters
        ----------
        tensor : tensor
            Of the fitted shape, but of any length along `mode`. It is read once. If this and
            the fitted tensor are xarray ``DataArray`` objects, they are matched by name.
        mode : int
            The mode of the fitted tensor along which the samples lie.
        mask : tensor, optional
            1 where a cell of `tensor` is observed, and 0 where it is missing. Each sample is
            fitted to its observed cells, which must fit in memory. By default it is the
            estimator's own mask, if that is the same for every sample.

        Returns
        -------
        tensor of shape (n_samples, rank)
            One new row of that mode's factor per sample, with all else as it was fitted.
            The rows of a non-negative model are non-negative.
        """
        masks = self._own_mask(), mask
        return rows_of(
            self._fitted(), tensor, mode, self._labels, masks, self._is_non_negative(mode)
        )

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

    def _is_non_negative(self, mode: int) -> bool:
        return False


class CPEstimator(FactorEstimator):
    """An estimator whose components are unique, so that a bootstrap can match them."""

    @staticmethod
    def _checked_model(model: Any) -> tuple[Any, Any]:
        rank = len(cp_model_of(model).weights)
        return (model if isinstance(model, CPTensor) else CPTensor(model)), rank

    def _model_and_task(
        self, tensor: Any, shape: tuple[int, ...], mask: Any, seed: int
    ) -> tuple[CPTensor, CPTask]:
        """A converged model of `tensor`, from the fitted one if there is one, and what it is."""
        options = self._options() | {"mask": mask, "return_errors": True, "callback": None}
        options |= {"random_state": seed % 2**32} if options["random_state"] is None else {}
        options |= {"normalize_factors": False} if "normalize_factors" in options else {}
        if hasattr(self, "decomposition_"):
            _check_labels(labels_of(tensor), self._labels)
            cp_model_of(self.decomposition_, shape)
            options |= {"init": self.decomposition_, "n_init": None}
        with without_fit_warnings() if hasattr(self, "decomposition_") else nullcontext():
            model, history = type(self)._function(tensor, self.rank, **options)
        if not hasattr(history, "task"):
            raise ValueError(
                "The estimator has an option that only TensorLy's solver serves; expected none, "
                "since all resamples are fitted here. Drop sparsity, or fixed_modes without init."
            )
        if len(mode_set(options["fixed_modes"], len(shape), "fixed_modes")) == len(shape):
            raise ValueError(
                "fixed_modes holds every mode; expected a free one, which a resample could change. "
                "Drop it."
            )
        return model, history.task


def _check_labels(found: Labels | None, fitted: Labels | None) -> None:
    if found and fitted:
        shared = found.indexes.keys() & fitted.indexes.keys()
        changed = [dim for dim in shared if not found.indexes[dim].equals(fitted.indexes[dim])]
        if changed or found.dims != fitted.dims:
            raise ValueError(
                f"The tensor has the dimensions {found.dims}, and other coordinates than were "
                f"fitted along {changed}; expected the fitted tensor, with {fitted.dims}. "
                "Pass that, or fit the estimator to this one."
            )
