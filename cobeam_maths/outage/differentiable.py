"""Rayleigh outage rates in the caller's own array library, to train beams by their gradient.

Nothing here branches on a value or writes into an array, so JAX can compile it and PyTorch can
differentiate it. `rayleigh.py` has the same maths for NumPy alone, with margins for rounding.
"""

import math
from typing import Any, TypeAlias

import array_api_compat as standard
import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_maths.outage.rayleigh import LN2, outage_budget

Array: TypeAlias = Any
"""An array of NumPy, PyTorch, JAX, or another library of the array API standard."""


def outage_rates(
    Q: Array, beams: Array, noise: Array | float = 1.0, outage: ArrayLike = 0.1
) -> Array:
    """Each user's rate that fails `outage` of the time under Rayleigh fading: (…, K), bit/s/Hz.

    Q: (…, K, K, Nt, Nt), where Q[k, j] is the covariance from station k to user j.
    beams: (…, K, Nt), in sqrt(W). Their power is not checked. The leading axes broadcast.
    noise: in W, one number or (…, K). outage: one number, or a list or NumPy array (…, K).

    The answer is in the library of the arrays given, with NumPy's as constants, and has gradients
    with respect to Q, the beams and the noise. It is the R of the paper's (15).
    """
    foreign = [one for one in (beams, Q, noise) if _is_foreign(one)]
    like = foreign[0] if foreign else np.empty(0)
    xp, device = standard.array_namespace(like), standard.device(like)

    def in_library(array: Array, **dtype: object) -> Array:
        return array if _is_foreign(array) else xp.asarray(np.array(array), device=device, **dtype)

    Q, beams, targets = in_library(Q), in_library(beams), values.reals("outage", outage)
    if beams.ndim < 2 or tuple(Q.shape[-4:]) != (beams.shape[-2],) * 2 + (beams.shape[-1],) * 2:
        raise InputError(
            "Q must have the shape (…, K, K, Nt, Nt), and beams (…, K, Nt), not "
            f"{tuple(Q.shape)} and {tuple(beams.shape)}."
        )
    if not ((targets > 0) & (targets < 1)).all():
        raise InputError("outage must lie strictly between 0 and 1. For 10%, give 0.1.")
    if not _is_foreign(noise) and not (values.reals("noise", noise) > 0).all():
        raise InputError("noise must be above 0. It is in W, not dBm.")
    users = [tuple(Q.shape[:-3]), tuple(beams.shape[:-1]), tuple(np.shape(noise)), targets.shape]
    try:
        np.broadcast_shapes(*users)
    except ValueError:
        raise InputError(
            f"the axes (…, K) of Q, beams, noise and outage do not broadcast: {users}."
        ) from None

    w = beams[..., :, None, :]
    gains = xp.abs(xp.sum(xp.conj(w) * xp.matmul(Q, w[..., None])[..., 0], axis=-1))  # [k, j]
    noise, budget = (in_library(one, dtype=gains.dtype) for one in (noise, outage_budget(targets)))
    loads = xp.matrix_transpose(gains) / noise[..., None]  # [j, k]
    is_own = xp.eye(beams.shape[-2], dtype=gains.dtype, device=device)
    own, interference = xp.sum(loads * is_own, axis=-1), loads * (1 - is_own)

    # Newton's steps on ξ + Σ ln(1 + ξ I) = c rise to the root. A larger c needs more of them.
    xi = budget / (1 + xp.sum(interference, axis=-1))
    for _ in range(4 + math.ceil(outage_budget(targets).max())):
        scaled = xi[..., None] * interference
        slope = xi + xp.sum(scaled / (1 + scaled), axis=-1)
        xi = xi + xi * (budget - xi - xp.sum(xp.log1p(scaled), axis=-1)) / slope
    return xp.log1p(xi * own) / LN2


def _is_foreign(array: object) -> bool:
    return standard.is_array_api_obj(array) and not standard.is_numpy_array(array)
