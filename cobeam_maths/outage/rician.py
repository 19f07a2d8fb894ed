"""Outage rates on links with a direct ray: h = m e^{jφ} + CN(0, C), with a random phase φ.

A beam w gives each link a steady gain a = |mᴴ w|² and a fading gain b = wᴴ C w, in units of the
noise. The own gain falls short of γ (1 + interference) just when a Poisson count of mean
κ = a₀ / b₀ falls short of one of mean γ (1 + interference) / b₀. The difference of the counts has
a generating function in closed form, which the trapezoid rule inverts on a circle.

A run that is cut short before its closing exchange promises the Rayleigh rates for ε / (1 + ε).
With `rest`, the promise is the lowest found with it as noise, as one Rayleigh link, and as one
Rician link of seven K-factors, with a 1.5% margin. That this is the worst case is checked by
quadrature, not proved.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.outage import rayleigh

MOST_STEADY = 1e6  # a steadier own signal is rated as if its K-factor were this
DAMPING = 20.0  # the circle's radius is exp(−DAMPING / points), which aliases by e^−DAMPING
NEGLIGIBLE = 40.0  # points whose terms are below e^−NEGLIGIBLE are left out
RELATIVE_MARGIN, ABSOLUTE_MARGIN = 1e-6, 1e-12  # on the outage, above the errors of the method
STRONG_LINKS = 4  # the first guess merges the others into one
POINTS_AT_A_TIME = 1 << 13
REST_FADING = 0.5 ** np.arange(8)  # the fading share of the rest: K-factors of 0, 1, 3, … 127
REST_MARGIN = 1.015  # on the rest when it has a ray, which covers the K-factors between those


def cautious_outage(outage: ArrayLike) -> np.ndarray:
    """ε / (1 + ε). The Rayleigh rate for this outage fails at most ε of the time on any rays."""
    return np.asarray(outage, float) / np.add(1.0, outage)


def ray_gains(Q: np.ndarray, mean: np.ndarray, beam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steady and the fading gain of a beam, (...). Q = C + m mᴴ is the whole covariance.

    Q: (..., Nt, Nt). mean, beam: (..., Nt). The leading axes broadcast.
    """
    beam = np.asarray(beam, complex)
    whole = np.vecdot(beam, (Q @ beam[..., None])[..., 0]).real
    steady = abs(np.vecdot(mean, beam)) ** 2
    return steady, np.maximum(whole - steady, 0.0)


def safe_ray_gains(
    Q: np.ndarray, mean: np.ndarray, beam: np.ndarray, direct: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """`ray_gains` to promise a rate on, despite their rounding. `direct` (...) marks own links."""
    error = rayleigh.gain_error(Q, np.vecdot(beam, beam).real)
    return with_margins(*ray_gains(Q, mean, beam), error, direct)


def with_margins(
    steady: np.ndarray, fading: np.ndarray, error: np.ndarray, direct: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Gains to promise a rate on, from those whose sum may be wrong by `error`."""
    # Less fading can raise a rate, by up to √K times the change, so an own link shrinks whole.
    doubt = 10 * MOST_STEADY**0.5 * error / (steady + fading + 1e-300)
    kept = np.where(direct, np.maximum(1 - doubt, 0.0), 1.0)
    return steady * kept, np.where(direct, fading * kept, fading + error)


def rates(a: ArrayLike, b: ArrayLike, outage: ArrayLike, rest_share: ArrayLike = 0.0) -> np.ndarray:
    """Each user's rate in bit/s/Hz, (...), rounded down.

    a, b: (..., n) steady and fading gains, with the own link first and zeros as padding.
    outage, rest_share: broadcast to (...). `rest_share` of the unit noise stands for links that
    are not listed. Against a steady signal they do more harm if they fade, and at a large outage
    most if they fade a little. So the rate is the lowest of those with that share as noise, and
    as one link of each K-factor in `REST_FADING`.
    """
    a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    shape, links = a.shape[:-1], a.shape[-1]
    a, b = a.reshape(-1, links), b.reshape(-1, links)
    outage, rest_share = (np.broadcast_to(each, shape).ravel() for each in (outage, rest_share))
    sinr = np.zeros(len(a))
    served = np.flatnonzero(a[:, 0] + b[:, 0] > 1e-200)
    fading = np.maximum(b[served, 0], a[served, 0] / MOST_STEADY)
    points = _points_kept(a[served, 0] / fading)
    order = np.argsort(-points, kind="stable")
    while order.size:  # users who need about equally many points go together
        most = points[order[0]]
        alike = np.count_nonzero(2 * points[order] >= most)
        part, order = np.split(order, [np.clip(POINTS_AT_A_TIME // most, 1, alike)])
        users = served[part]
        links = _Links.of(a[users], b[users], fading[part], rest_share[users])
        # The fading that was made up for a steady signal must not lift it above its true gain.
        allowed = np.where(fading[part] > b[users, 0], np.fmin(outage[users], 0.4), outage[users])
        sinr[users] = _threshold(links, allowed)
    return np.log1p(sinr).reshape(shape) * (rayleigh.ROUND_DOWN / rayleigh.LN2)


def outage_at(a: np.ndarray, b: np.ndarray, rate: np.ndarray, rest_share: np.ndarray) -> np.ndarray:
    """The inverse of `rates`: how often each of some users' rates fails. a, b: (users, n)."""
    fading = np.maximum(b[:, 0], a[:, 0] / MOST_STEADY + 1e-100)
    failed, _ = _outage(_Links.of(a, b, fading, rest_share), np.expm1(rate * rayleigh.LN2))
    return np.clip(failed, 0, 1)


def _half_circle(kappa: np.ndarray) -> np.ndarray:
    """How many points lie on the upper half of the circle. The lower half mirrors them."""
    return np.floor(2 * kappa + 32)


def _points_kept(kappa: np.ndarray) -> np.ndarray:
    """How many of those matter: with a strong ray only those near u = 1, and with none just one."""
    half = _half_circle(kappa)
    cosine = np.exp(-DAMPING / (2 * half)) * (1 - NEGLIGIBLE / np.maximum(kappa, 1.0))
    kept = np.ceil(half * (np.arccos(np.maximum(cosine, -1.0)) / np.pi)).astype(int)
    return np.where(kappa > 0, kept, 1)


class _Links(NamedTuple):
    """What some users hear, and the part of each term of the sum that the own link decides."""

    steady: np.ndarray  # (users,), of the own link
    fading: np.ndarray
    a: np.ndarray  # (users, n − 1), of the cross links
    b: np.ndarray
    rest_share: np.ndarray  # (users,)
    step: np.ndarray  # (users, points): (1 − u) / b₀
    weight: np.ndarray  # (users, points), and zero as padding
    whole: np.ndarray  # (users,): the terms fall short of this by the chance of failure

    @classmethod
    def of(cls, a: np.ndarray, b: np.ndarray, fading: np.ndarray, rest: np.ndarray) -> "_Links":
        """a, b: as in `rates`, but `fading` takes the place of b₀."""
        kappa = (a[:, 0] / fading)[:, None]
        half, kept = _half_circle(kappa), _points_kept(kappa)
        number = np.arange(kept.max())
        log_u = (-DAMPING + 2j * np.pi * (number + 0.5)) / (2 * half)
        gap = -np.expm1(log_u)
        weight = np.exp(kappa * np.expm1(-log_u)) / (half * gap) * (number < kept)
        # Without a ray, the chance of success is the generating function's value at u = 0.
        gap, weight = np.where(kappa > 0, gap, 1.0), np.where(kappa > 0, weight, number == 0)
        whole = np.where(a[:, 0] > 0, 1 / (1 + np.exp(-DAMPING)), 1.0)
        return cls(a[:, 0], fading, a[:, 1:], b[:, 1:], rest, gap / fading[:, None], weight, whole)


def _threshold(links: _Links, outage: np.ndarray, fadings: np.ndarray = REST_FADING) -> np.ndarray:
    """The SINR that fails `outage` of the time, by Newton's method in logarithms, in a bracket."""
    signal = links.steady + links.fading
    budget = rayleigh.outage_budget(cautious_outage(outage))
    low = np.log(signal * rayleigh.solve_xi(links.a + links.b, budget)[0])
    high = np.log(signal / (1 - outage))  # by Markov's inequality
    guess = np.clip(_first_guess(links, outage), low, high)
    target = outage * (1 - RELATIVE_MARGIN) - ABSOLUTE_MARGIN
    found = low.copy()
    active = np.flatnonzero(target > ABSOLUTE_MARGIN)
    for _ in range(100):
        if not active.size:
            break
        at, part = guess[active], _Links(*(each[active] for each in links))
        failed, slope = _outage(part, np.exp(at), fadings)
        holds = failed <= target[active]
        found[active[holds]] = low[active[holds]] = at[holds]
        high[active[~holds]] = at[~holds]
        with np.errstate(all="ignore"):
            excess = np.log(failed / target[active])
            newton = at - excess * failed / slope
        inside = (failed > ABSOLUTE_MARGIN) & (low[active] <= newton) & (newton <= high[active])
        guess[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        # The error after a step is of the order of the square of this.
        close = inside & (abs(excess) < 3e-4 * (1 - outage[active]))
        found[active[close]] = newton[close]
        active = active[~close & (high[active] - low[active] > 1e-9)]
    return np.exp(found)


def _first_guess(links: _Links, outage: np.ndarray) -> np.ndarray:
    """ln γ with the weak links merged into one of their mean and variance, or else log-normal."""
    a, b = links.a, links.b
    means, variances = a + b, b * (b + 2 * a)
    if a.shape[1] > 2 * STRONG_LINKS:
        strong, weak = np.split(np.argsort(-variances, axis=1), [STRONG_LINKS], axis=1)
        users = np.arange(len(a))[:, None]
        mean, variance = means[users, weak].sum(1), variances[users, weak].sum(1)
        steady = np.sqrt(np.clip(mean**2 - variance, 0.0, None))
        fading = np.maximum(mean - steady, 0.0)
        a, b = np.c_[a[users, strong], steady], np.c_[b[users, strong], fading]
        return np.log(_threshold(links._replace(a=a, b=b), outage, REST_FADING[:1]))
    signal, floor = links.steady + links.fading, 1 + means.sum(1)
    spread = np.sqrt(1 - (links.steady / signal) ** 2 + variances.sum(1) / floor**2)
    return np.log(signal / floor) - spread * (np.sqrt(-2 * np.log(outage)) - 0.8)


def _outage(
    links: _Links, sinr: np.ndarray, fadings: np.ndarray = REST_FADING
) -> tuple[np.ndarray, np.ndarray]:
    """The probability that the SINR is below `sinr`, and its slope in ln γ: each (users,).

    It is the worst over the `fadings`, the shares of the rest that may fade.
    """
    z = sinr[:, None] * links.step
    terms = links.weight.copy()
    load, load_slope = np.zeros_like(z), np.zeros_like(z)
    for steady, fading in zip(links.a.T[..., None], links.b.T[..., None], strict=True):
        d = np.reciprocal(z * fading + 1)
        terms *= d
        ray = steady * d
        load += ray
        load_slope += (ray + fading) * d

    def total(noise: ArrayLike, factor: ArrayLike, factor_slope: ArrayLike) -> np.ndarray:
        W = terms * factor * np.exp(-z * (load + noise))
        failed = links.whole - W.real.sum(1)
        return np.array([failed, (W * z * (load_slope + noise + factor_slope)).real.sum(1)])

    worst = total(1.0, 1.0, 0.0)
    has_both = links.rest_share * links.steady > 0  # without a ray, noise is the worst (Jensen)
    if has_both.any():
        noise = 1 - links.rest_share[:, None]
        for share in fadings:
            rest = links.rest_share[:, None] * (1 if share == 1 else REST_MARGIN)
            d = np.reciprocal(z * (share * rest) + 1)
            ray = (1 - share) * rest * d
            faded = total(noise + ray, d, (ray + share * rest) * d - ray)
            worst = np.where(has_both & (faded[0] > worst[0]), faded, worst)
    return worst[0], worst[1]
