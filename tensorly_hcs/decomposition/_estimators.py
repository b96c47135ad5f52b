"""The decompositions as objects, with TensorLy's order of arguments. Pickles name this module."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

import numpy as np
import tensorly.decomposition
from tensorly.parafac2_tensor import Parafac2Tensor
from tensorly.tucker_tensor import TuckerTensor

from .._checks import RandomState, check_mode
from ..multilinear.models import as_model
from ._api.constrained_cp import constrained_parafac
from ._api.constraint_keywords import constraint_blocks
from ._api.cp import parafac
from ._api.non_negative_cp import constrained_modes, non_negative_parafac, non_negative_parafac_hals
from ._api.parafac2 import parafac2, scores_of_slices
from ._api.tensor_ring import tensor_ring
from ._api.tensor_train import tensor_train, tensor_train_matrix
from ._api.tucker import tucker
from ._estimator_base import CPEstimator, Estimator, FactorEstimator, with_arguments_of


class Tucker(FactorEstimator):
    """Tucker decomposition, in place of :class:`tensorly.decomposition.Tucker`.

    It takes the arguments of :func:`tucker`, and keeps each as an attribute.

    Attributes
    ----------
    decomposition_ : TuckerTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    n_iter_ : int
        The number of sweeps on the data.
    converged_ : bool
        False if a limit or the callback ended the fit before its test of convergence did.
    """

    _function = tucker

    @staticmethod
    def _checked_model(model: Any) -> tuple[Any, Any]:
        is_pair = isinstance(model, tuple | list) and len(model) == 2 and np.ndim(model[0]) > 1
        if not (is_pair or isinstance(model, TuckerTensor)):
            raise TypeError(
                f"model is a {type(model).__name__}; expected a TuckerTensor or (core, factors). "
                "Pass the result of tucker, or use the estimator of the model's kind."
            )
        model = TuckerTensor(model) if is_pair else model
        return model, tuple(factor.shape[1] for factor in as_model(model).factors)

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


class CP(CPEstimator):
    """CP decomposition, in place of :class:`tensorly.decomposition.CP`.

    It takes the arguments of :func:`parafac`, and keeps each as an attribute.

    Attributes
    ----------
    decomposition_ : CPTensor
        The fitted model.
    errors_ : list of float
        The relative error after each sweep.
    n_iter_ : int
        The number of sweeps on the data.
    converged_ : bool
        False if a limit or the callback ended the fit before its test of convergence did.
    """

    _function = parafac

    @with_arguments_of(parafac, by_keyword="return_errors")
    def __init__(self, **arguments: Any) -> None:
        self._keep(arguments)


class CP_NN(CPEstimator):
    """Non-negative CP, in place of TensorLy's class of this name.

    It takes the arguments of :func:`non_negative_parafac`, and is used as :class:`CP` is.
    """

    _function = non_negative_parafac

    @with_arguments_of(non_negative_parafac, by_keyword="return_errors")
    def __init__(self, **arguments: Any) -> None:
        self._keep(arguments)

    def _is_non_negative(self, mode: int) -> bool:
        return True


class CP_NN_HALS(CPEstimator):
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


class ConstrainedCP(CPEstimator, tensorly.decomposition.ConstrainedCP):  # type: ignore[misc]
    """CP with constraints, in place of :class:`tensorly.decomposition.ConstrainedCP`.

    It takes the arguments of :func:`constrained_parafac`, and is used as :class:`CP` is. New
    samples are scored one by one, so of their mode's constraints only non-negativity applies.
    """

    _function = constrained_parafac

    @with_arguments_of(constrained_parafac)
    def __init__(self, **arguments: Any) -> None:
        self._keep(arguments)

    def fit_transform(self, tensor: Any, *, mask: Any = None) -> Any:
        """Decompose `tensor` and return the model. As in TensorLy, no errors come with it."""
        return self.fit(tensor, mask=mask).decomposition_

    def _is_non_negative(self, mode: int) -> bool:
        order = len(self._fitted().factors)
        return constraint_blocks(self._options(), order)[check_mode(mode, order)].is_non_negative


class Parafac2(Estimator, tensorly.decomposition.Parafac2):  # type: ignore[misc]
    """PARAFAC2, in place of :class:`tensorly.decomposition.Parafac2`.

    It takes the arguments of :func:`parafac2`, and has the attributes of :class:`CP`.
    """

    _function = parafac2

    @with_arguments_of(parafac2)
    def __init__(self, **arguments: Any) -> None:
        self._keep(arguments)

    @staticmethod
    def _checked_model(model: Any) -> tuple[Any, Any]:
        if not isinstance(model, Parafac2Tensor | tuple | list) or len(model) != 3:
            raise TypeError(
                f"model is a {type(model).__name__}; expected a Parafac2Tensor. "
                "Pass the result of parafac2, or use the estimator of the model's kind."
            )
        model = Parafac2Tensor(model)
        return model, model.rank

    def fit_transform(self, tensor: Any, *, mask: Any = None) -> Any:
        """Decompose the slices and return the model. As in TensorLy, no errors come with it."""
        return self.fit(tensor, mask=mask).decomposition_

    def transform(self, tensor: Any, *, mask: Any = None) -> Any:
        """Score new slices on the fitted model, each with profiles of its own.

        Parameters
        ----------
        tensor : list of matrices, or tensor of order three
            Slices of any lengths, with the fitted number of columns.
        mask : list of matrices, or tensor, optional
            1 where a cell of these slices is observed, and 0 where it is missing.

        Returns
        -------
        tensor of shape (n_slices, rank)
            New rows of the first factor. They are non-negative if `nn_modes` holds 0.
        """
        return scores_of_slices(
            self._fitted(), tensor, mask, 0 in constrained_modes(self.nn_modes, 3)
        )


class TensorRing(tensorly.decomposition.TensorRing):  # type: ignore[misc]
    """A tensor ring, in place of :class:`tensorly.decomposition.TensorRing`.

    It takes the arguments of :func:`tensor_ring`, and is used as :class:`TensorTrain` is.
    """

    def fit_transform(self, tensor: Any) -> Any:
        """Decompose `tensor`, set ``decomposition_``, and return it."""
        self.decomposition_ = tensor_ring(tensor, self.rank, self.mode, self.svd, self.verbose)
        return self.decomposition_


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
