"""The decompositions as objects, with TensorLy's order of arguments. Pickles name this module."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, Self

import tensorly.decomposition

from .._checks import RandomState, check_mode
from ..sources.labelled import Labels, labels_of
from ._api.cp import parafac
from ._api.non_negative_cp import constrained_modes, non_negative_parafac, non_negative_parafac_hals
from ._api.samples import rows_of, samples_of
from ._api.tensor_train import tensor_train, tensor_train_matrix
from ._api.tucker import tucker


class _Estimator:
    """Keeps the options of a decomposition function as attributes, and its last result."""

    _function: ClassVar[Callable[..., Any]]
    _labels: Labels | None = None
    rank: Any

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the ``locals()`` of a constructor."""
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        _tensor, _rank, *options = inspect.signature(cls._function).parameters.values()
        return {option.name: option.default for option in options}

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
        masks = self._options()["mask"], mask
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

    It takes the arguments of :func:`tucker`, and keeps each as an attribute.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    """

    _function = tucker

    def __init__(
        self,
        rank: Any = None,
        n_iter_max: int | None = None,
        init: Any = "svd",
        return_errors: bool = False,
        svd: str = "truncated_svd",
        tol: float | str | None = "auto",
        fixed_factors: Sequence[int] | None = None,
        random_state: RandomState = None,
        mask: Any = None,
        verbose: bool | int = False,
        *,
        max_error: float | None = None,
        callback: Callable[[Any, float], Any] | None = None,
    ) -> None:
        self._keep(locals())


class CP(_Estimator):
    """CP decomposition, in place of :class:`tensorly.decomposition.CP`.

    It takes the arguments of :func:`parafac`, and keeps each as an attribute.

    Attributes
    ----------
    decomposition_ : CPTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    """

    _function = parafac

    def __init__(
        self,
        rank: Any,
        n_iter_max: int | None = None,
        init: Any = "svd",
        svd: str = "truncated_svd",
        normalize_factors: bool = False,
        orthogonalise: bool | int = False,
        tol: float | str | None = "auto",
        random_state: RandomState = None,
        verbose: bool | int = False,
        sparsity: float | None = None,
        l2_reg: float | None = None,
        mask: Any = None,
        cvg_criterion: str = "abs_rec_error",
        fixed_modes: Sequence[int] | None = None,
        svd_mask_repeats: int = 5,
        linesearch: bool = True,
        callback: Callable[[Any, float], Any] | None = None,
        *,
        return_errors: bool = False,
        n_init: int | None = None,
    ) -> None:
        self._keep(locals())


class CP_NN(_Estimator):
    """Non-negative CP, in place of TensorLy's class of this name.

    It takes the arguments of :func:`non_negative_parafac`, and is used as :class:`CP` is.
    """

    _function = non_negative_parafac

    def _is_non_negative(self, mode: int) -> bool:
        return True

    def __init__(
        self,
        rank: Any,
        n_iter_max: int | None = None,
        init: Any = "svd",
        svd: str = "truncated_svd",
        tol: float | str | None = "auto",
        random_state: RandomState = None,
        verbose: bool | int = False,
        normalize_factors: bool = False,
        mask: Any = None,
        cvg_criterion: str = "abs_rec_error",
        fixed_modes: Sequence[int] | None = None,
        *,
        l2_reg: float | None = None,
        return_errors: bool = False,
        callback: Callable[[Any, float], Any] | None = None,
        n_init: int | None = None,
    ) -> None:
        self._keep(locals())


class CP_NN_HALS(_Estimator):
    """Non-negative or sparse CP, in place of TensorLy's class of this name.

    It takes the arguments of :func:`non_negative_parafac_hals`, and is used as :class:`CP` is.
    """

    _function = non_negative_parafac_hals

    def _is_non_negative(self, mode: int) -> bool:
        order = len(self._fitted().factors)
        return check_mode(mode, order) in constrained_modes(self._options()["nn_modes"], order)

    def __init__(
        self,
        rank: Any,
        n_iter_max: int | None = None,
        init: Any = "svd",
        svd: str = "truncated_svd",
        tol: float | str | None = "auto",
        sparsity_coefficients: float | Sequence[float | None] | None = None,
        fixed_modes: Sequence[int] | None = None,
        nn_modes: str | Collection[int] | None = "all",
        exact: bool = False,
        verbose: bool | int = False,
        normalize_factors: bool = False,
        cvg_criterion: str = "abs_rec_error",
        random_state: RandomState = None,
        *,
        l2_reg: float | None = None,
        return_errors: bool = False,
        mask: Any = None,
        callback: Callable[[Any, float], Any] | None = None,
        n_init: int | None = None,
    ) -> None:
        self._keep(locals())


class _TrainEstimator:
    """Keeps the options of a function for trains as attributes, and its last result."""

    _function: ClassVar[Callable[..., Any]]
    max_error: float | None = None

    def __init__(
        self,
        rank: Any = None,
        svd: Any = "truncated_svd",
        verbose: bool = False,
        random_state: RandomState = None,
        *,
        max_error: float | None = None,
    ) -> None:
        self.rank, self.svd, self.verbose, self.random_state = rank, svd, verbose, random_state
        self.max_error = max_error

    def fit_transform(self, tensor: Any) -> Any:
        """Decompose `tensor`, set ``decomposition_``, and return it."""
        self.decomposition_ = type(self)._function(
            tensor, self.rank, self.svd, self.verbose, self.random_state, max_error=self.max_error
        )
        return self.decomposition_


class TensorTrain(_TrainEstimator, tensorly.decomposition.TensorTrain):  # type: ignore[misc]
    """A tensor train, in place of :class:`tensorly.decomposition.TensorTrain`.

    It takes the arguments of :func:`tensor_train`, and keeps each as an attribute.

    Attributes
    ----------
    decomposition_ : TTTensor
        The fitted model.
    """

    _function = tensor_train


class TensorTrainMatrix(_TrainEstimator, tensorly.decomposition.TensorTrainMatrix):  # type: ignore[misc]
    """A matrix in train form, in place of TensorLy's class of this name.

    It takes the arguments of :func:`tensor_train_matrix`, and is used as :class:`TensorTrain` is.
    """

    _function = tensor_train_matrix
