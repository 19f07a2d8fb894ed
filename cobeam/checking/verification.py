"""`cobeam.verify`: each user's outage at its promised rate, and what to try if it is too high."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from cobeam.checking import fading
from cobeam.options import MAX_DRAWS, Checking
from cobeam.results.result import Result, load_result
from cobeam_base import records, values
from cobeam_base.caveats import UNSETTLED, Basis, Caveat
from cobeam_base.errors import InputError
from cobeam_base.formats import described, notebook_table, percent
from cobeam_base.options import Call, options_of, spelt, takes
from cobeam_maths.antennas import antenna_load
from cobeam_maths.slots import NOBODY, POWER_SLACK, Slot, by_user, heard_links
from scenarios.covariance import as_numbers
from scenarios.importing.options import ImportOptions
from scenarios.opening import ScenarioLike, as_scenario
from scenarios.scenario import Scenario
from scenarios.spec import read_samples

FORMAT = 1
FALSE_ALARM = 1e-3  # the chance that any interval, of any user and slot, misses the true outage
UNDECIDED_FROM = 2  # an interval that reaches this many times its target allows no pass
OUTAGES_WANTED = 200  # by default, a user gets enough draws to fail this often at its target
UNLIKE_DB = 10
_POWER_ADVICE = (
    "Scale those beams down to the limit, which under per_antenna holds for each antenna, and get "
    "their rates anew with cobeam evaluate."
)


@described
@dataclass(frozen=True, eq=False)
class Verification:
    """What `verify` measured. Each array has one entry a user; rates are in bit/s/Hz."""

    channels: str
    """`rayleigh` or `rician` for draws from the scenario, `samples` for the user's own."""
    basis: Basis
    """What the rates rest on. Unless it is `model`, only samples can show that they hold."""
    draws: np.ndarray
    """How many channels each user's outage was measured on."""
    beam_error_db: float | None
    """The variance of the error that was put on each antenna's gain, if any."""
    target: np.ndarray
    """The outage that each user may have."""
    outage: np.ndarray
    """The share of channels on which the promised rate was not reached, in the worst slot."""
    outage_low: np.ndarray
    """The lower end of the interval around `outage`."""
    outage_high: np.ndarray
    """With `outage_low`, intervals that hold for all users at once with 99.9% confidence."""
    promised: np.ndarray
    """The result's rates."""
    supported: np.ndarray
    """The highest rate whose outage on these channels meets the target."""
    delivered: np.ndarray
    """The promised rate of each slot times its share of successes, averaged over the time."""
    delivered_mbps: np.ndarray | None
    """The same through the result's radio, if it has a bandwidth."""
    slot_outage: np.ndarray
    """(slots, users): the outage in each slot, and 0 where the user is not served."""
    broken: tuple[int, ...]
    """The users whose whole interval lies above the target."""
    undecided: tuple[int, ...]
    """The other users whose interval reaches twice the target."""
    over_power: tuple[int, ...]
    """The stations whose beam passes their power limit."""
    caveats: tuple[Caveat, ...]
    """What is true of it but surprising: each has a `code`, a `text` and `nodes`."""
    advice: tuple[str, ...]
    """What to try next, unless the check passed."""

    @property
    def verdict(self) -> Literal["passed", "broken", "inconclusive"]:
        """`broken` if any user or power is, or else `inconclusive` if any user is undecided."""
        if self.broken or self.over_power:
            return "broken"
        return "inconclusive" if self.undecided else "passed"

    @property
    def ok(self) -> bool:
        """Whether the verdict is `passed`."""
        return self.verdict == "passed"

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each caveat."""
        return tuple(caveat.text for caveat in self.caveats)

    def to_dict(self) -> records.Data:
        """The measurement as strict JSON data."""
        head = {"format": FORMAT, "verdict": self.verdict, "ok": self.ok}
        return head | records.plain(self) | {"warnings": self.warnings}

    def columns(self) -> dict[str, Sequence[object]]:
        """Its table, by heading, with a row for each user."""
        ends = zip(self.outage_low, self.outage_high, strict=True)
        return {
            "user": range(len(self.target)),
            "promised": self.promised.tolist(),
            "supported": self.supported.tolist(),
            "target": list(map(percent, self.target)),
            "outage": list(map(percent, self.outage)),
            "99.9% interval": [f"{percent(low)} to {percent(high)}" for low, high in ends],
        }

    def __repr__(self) -> str:
        worst = percent(self.outage.max())
        return f"<Verification on {self.channels}: {self.verdict}, worst outage {worst}>"

    def _repr_html_(self) -> str:
        notes = "Rates are in bit/s/Hz.", *self.advice
        return notebook_table(self, self.columns(), self.warnings, notes)


@dataclass(frozen=True)
class VerifyCall(Call, ImportOptions, Checking):
    IS_OPEN = True

    scenario: ScenarioLike
    result: Result | str | os.PathLike[str]


@takes(VerifyCall)
def verify(call: VerifyCall) -> Verification:
    """Send each slot's beams through fading channels, and count how often each rate fails.

    scenario: a Scenario or its file.
    result: a Result or its file.

    `samples` take the place of drawn channels. They are one or more files, which are read as `load`
    reads them, or an array (station, user, sample, antenna) with its `convention`.

    By default each user gets 100,000 draws, or fewer on a large network, and always enough to fail
    200 times at its target, up to 5 million. So a target much below 1e-5 is inconclusive. A beam
    error multiplies each antenna's weight by 1 + e, with a complex Gaussian e drawn anew for each
    channel. A held-out file has `samples` (station, user, sample, antenna), for hᴴw. Paths in a
    file are added up, which gives the channel at the carrier. Samples hold every link, so `rest` is
    left out.
    """
    scenario, result = as_scenario(call.scenario), call.result
    if isinstance(result, str | os.PathLike):
        result = load_result(result)
    options = Checking.among(call.given)
    reading = call.without("scenario", "result", *options_of(Checking))
    slots, beam_error_db = _promises(scenario, result), options.beam_error_db
    error = 0.0 if beam_error_db is None else 10 ** (beam_error_db / 10)
    if options.samples is None:
        values.only("option", reading, options_of(VerifyCall))
    if options.draws is None:
        counts = _default_draws(scenario, slots, error)
    elif options.samples is not None and not error:
        raise InputError(f"{spelt('draws')} has no effect, as every sample is used. Leave it out.")
    else:
        counts = np.full(scenario.users, options.draws)
    rng, rest, repeats = values.generator(options.seed), scenario.rest, 1
    basis = result.basis or scenario.basis
    caveats = [UNSETTLED] if basis == "unsettled" else []
    if (h := samples_for(scenario, options.samples, reading)) is None:
        channels = "rayleigh" if scenario.link_mean is None else "rician"
        caveats += [] if scenario.basis == "model" else [_model_only()]
        receptions = fading.on_drawn_channels(scenario, slots, counts, rng, error)
    else:
        channels = "samples"
        caveats += _other_units(scenario, h)
        repeats = math.ceil(counts.min() / h.shape[2]) if error else 1
        receptions = fading.on_samples(slots, h, rng, error, repeats)
        if not scenario.network.is_complete:  # the samples hold the links that `rest` stands for
            rest = np.zeros(scenario.users)

    shape = (len(slots), scenario.users)
    outage, supported, trials = np.zeros(shape), np.zeros(shape), np.zeros(shape, int)
    promised = np.stack([by_user(slot, slot.rates, scenario.users) for slot in slots])
    tests, is_shared = 0, [slot.is_shared for slot in slots]
    for one in receptions:
        noise, at = scenario.noise[one.user], (one.slot, one.user)
        unlisted = rest[one.user] * is_shared[one.slot]
        backgrounds = [noise + unlisted]
        if unlisted and channels == "rician":
            # Against a steady signal, the rest does more harm if it fades than as noise.
            backgrounds.append(noise + rng.exponential(unlisted, len(one.signal)))
        measured = [
            _measure(one.rates(level), promised[at], scenario.outage[one.user])
            for level in backgrounds
        ]
        outage[at], supported[at] = max(m[0] for m in measured), min(m[1] for m in measured)
        trials[at] = len(one.signal) // repeats  # a new error on the same sample is no new channel
        tests += len(measured)

    worst, independent = outage.max(axis=0), trials.max(axis=0)
    # A user who is promised nothing cannot fail, however few the channels.
    low, high = _interval(worst, independent * promised.any(axis=0), max(tests, 1))
    air_time = np.array([slot.air_time for slot in slots])
    unbacked = ~(result.rates <= air_time @ promised * (1 + 1e-9))  # so that NaN fails
    busiest = [antenna_load(slot.beams, scenario.antenna_limits) for slot in slots]
    power = np.max([*(slot.power for slot in slots), *busiest], axis=0)
    broken = np.flatnonzero((low > scenario.outage) | unbacked)
    undecided = np.setdiff1d(np.flatnonzero(high >= UNDECIDED_FROM * scenario.outage), broken)
    over_power = np.flatnonzero(power > scenario.power * (1 + POWER_SLACK))
    advice = [_POWER_ADVICE] if len(over_power) else []
    if len(broken):
        advice += _outage_advice(scenario, result, channels, beam_error_db)
    elif len(undecided):
        advice.append(_more_channels(scenario.outage[undecided].min(), channels))
    radio = result.radio
    return Verification(
        channels=channels,
        basis=basis,
        draws=np.where(independent > 0, independent, independent.max() or counts),
        beam_error_db=beam_error_db,
        target=scenario.outage,
        outage=worst,
        outage_low=low,
        outage_high=high,
        promised=np.asarray(result.rates),
        supported=air_time @ supported,
        delivered=air_time @ (promised * (1 - outage)),
        delivered_mbps=radio.user_mbps(slots, scenario.users, outage) if radio else None,
        slot_outage=outage,
        broken=tuple(broken.tolist()),
        undecided=tuple(undecided.tolist()),
        over_power=tuple(over_power.tolist()),
        advice=tuple(advice),
        caveats=(*_caveats(scenario, result, unbacked), *caveats),
    )


def _model_only() -> Caveat:
    return Caveat(
        "model-only",
        "only the model was checked, and not your channels: these covariances are estimates from "
        f"samples. Import with {spelt('hold_out', 0.5)}, and give the held-out file to "
        f"{spelt('samples')}.",
    )


def _promises(scenario: Scenario, result: Result) -> list[Slot]:
    """The result's slots, if this scenario's stations can send them to its users."""
    if not isinstance(result, Result):
        raise InputError("verify needs a Scenario and then a Result, or their files.")
    beams = np.stack([slot.beams for slot in result.slots])
    if len(lost := np.flatnonzero(~np.isfinite(beams).all(axis=(0, 2)))):
        raise InputError(
            f"the result has no beam for station {values.listed(lost)}, which was out of reach "
            "when the run ended. Run it again, or evaluate the beams that the stations saved."
        )
    stations, size = scenario.stations, scenario.link_Q.shape[-1]
    if beams.shape[1:] != (stations, size):
        raise InputError(
            f"the result has {beams.shape[1]} beams of {beams.shape[2]} antennas, but the scenario "
            f"has {stations} stations of {size}. Give the run's scenario."
        )
    if not np.array_equal(result.serving, scenario.network.serving):
        raise InputError(
            "the result's stations serve other users than the scenario's. Give the run's scenario."
        )
    slots = result.slots
    if result.has_beams:  # then `rates` is the promise, and a user may have set it anew
        users = slots[0].users
        slots = [slots[0]._replace(rates=np.where(users == NOBODY, 0, result.rates[users]))]
    return [  # a station that sends nothing and promises nothing has nothing to check
        slot
        if slot.in_turn
        else slot._replace(users=np.where(slot.power + slot.rates > 0, slot.users, NOBODY))
        for slot in slots
    ]


def _default_draws(scenario: Scenario, slots: Sequence[Slot], error: float) -> np.ndarray:
    """(J,): as many as take a few seconds, and more for a user whose target is small."""
    size = scenario.link_Q.shape[-1]
    links = sum(len(heard_links(slot, scenario.network)) for slot in slots)
    work = max(links, 1) * (size * max(1, size / 16) if error else 1)
    enough = np.minimum(OUTAGES_WANTED / scenario.outage, MAX_DRAWS / 4)
    return np.rint(np.maximum(min(4e8 / work, 100_000), enough)).astype(int)


def _more_channels(target: float, channels: str) -> str:
    needed = math.ceil(OUTAGES_WANTED / 2 / target)
    advice = f"A target of {target:g} takes about {needed:,} independent channels to confirm. "
    if channels == "samples":
        return advice + "Give more samples."
    if needed > MAX_DRAWS:
        return advice + "That is too many to draw, so check a run with a higher target."
    return advice + f"Give {spelt('draws', needed)}, or more."


def _caveats(scenario: Scenario, result: Result, unbacked: np.ndarray) -> Iterator[Caveat]:
    targets = result.settings.get("outage", scenario.outage)
    if result.scenario not in ("", scenario.digest) or not np.array_equal(targets, scenario.outage):
        yield Caveat(
            "another-scenario",
            "the result comes from another scenario; its promises were made for that.",
        )
    if result.failure:
        yield Caveat(
            "cut-short", f"the run was cut short, and these are its last beams: {result.failure}"
        )
    if users := np.flatnonzero(unbacked).tolist():
        yield Caveat(
            "rate-above-slots",
            f"user {values.listed(users)}: the promised rate is more than its slots add up to.",
            tuple(users),
        )


def samples_for(
    scenario: Scenario, samples: object, options: Mapping[str, object]
) -> np.ndarray | None:
    """(K, J, S, Nt), for a user who receives hᴴw, from whatever `verify` takes as samples."""
    if samples is None:
        if given := [key for key, value in options.items() if value is not None]:
            raise InputError(f"{spelt(given[0])} says how to read samples, but none are given.")
        return None
    first = samples[0] if isinstance(samples, list | tuple) and samples else samples
    if isinstance(first, str | os.PathLike):
        h = read_samples({"file": samples, **options}, Path())
    elif options not in ({"convention": "hermitian"}, {"convention": "transpose"}):
        raise InputError(
            'an array of samples takes one option: convention="transpose" if a user receives '
            'hᵀw, or convention="hermitian" for hᴴw.'
        )
    else:
        h = as_numbers("samples", samples).astype(complex)
        h = h.conj() if options["convention"] == "transpose" else h
    stations, users, size = scenario.stations, scenario.users, scenario.link_Q.shape[-1]
    if h.ndim != 4 or (*h.shape[:2], h.shape[3]) != (stations, users, size):
        raise InputError(
            f"the samples have shape {h.shape} as station, user, sample, antenna, but the scenario "
            f"has {stations} stations of {size} antennas, and {users} users. "
            "Read them with the import's options."
        )
    if np.isinf(h).any():
        raise InputError("the samples hold infinity. Mark missing samples with NaN.")
    if (unseen := np.isnan(h).any(axis=(0, 3)).all(axis=1)).any():
        user = unseen.argmax()
        raise InputError(f"no sample has all the links to user {user}. Use 0 for an absent link.")
    return h


def _other_units(scenario: Scenario, h: np.ndarray) -> Iterator[Caveat]:
    """Samples that are far too strong would pass any promise."""
    direct = h[scenario.serving, np.arange(scenario.users)]
    measured = np.nanmean(np.sum(np.abs(direct) ** 2, axis=-1), axis=-1)
    expected = np.einsum("jaa->j", scenario.link_Q[scenario.network.direct_link]).real
    both = (measured > 0) & (expected > 0)
    excess_db = np.median(10 * np.log10(measured[both] / expected[both])) if both.any() else 0.0
    if abs(excess_db) > UNLIKE_DB:
        yield Caveat(
            "samples-unlike",
            f"the samples' direct links differ from the scenario's by {excess_db:+.0f} dB. "
            "Check that both are of the same network, in the same units.",
        )


def _measure(rates: np.ndarray, promised: float, target: float) -> tuple[float, float]:
    """The outage at the promised rate, and the highest rate whose outage meets the target."""
    may_fail = min(int(target * len(rates) + 1e-9), len(rates) - 1)
    return float(np.mean(rates < promised)), np.partition(rates, may_fail)[may_fail]


def _interval(outage: np.ndarray, draws: np.ndarray, tests: int) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's exact intervals, with the false alarms shared among all the tests.

    The ends rise with the count of failures, so a user's worst slot has its highest interval.
    """
    from scipy.special import betaincinv

    tail = FALSE_ALARM / (2 * tests)
    failed, passed = outage * draws, (1 - outage) * draws
    low = np.where(failed > 0, betaincinv(failed, passed + 1, tail), 0.0)
    high = np.where(passed > 0, betaincinv(failed + 1, passed, 1 - tail), 1.0)
    return low, np.where(draws > 0, high, 0.0)


def _outage_advice(
    scenario: Scenario, result: Result, channels: str, beam_error_db: float | None
) -> list[str]:
    """What to try after a broken promise, by the likeliest cause."""
    advice = []
    if result.scenario and result.scenario != scenario.digest:
        advice.append(
            "The rates were promised for another scenario. cobeam evaluate SCENARIO RESULT gives "
            "those that these beams support here. To adapt the beams, run with the result as "
            f"{spelt('start')}."
        )
    if beam_error_db is not None:
        advice.append(
            "Beam errors fill deep nulls. Make the scenario with "
            f"{spelt('loading_db', round(beam_error_db))}, so that no null deeper than the error "
            "is counted on, and run again."
        )
    if channels == "samples":
        advice += [
            "No fixed rate holds where paths come and go, or fade more deeply than Rayleigh. "
            "cobeam track adapts the rates on acknowledgements, and holds the long-run outage.",
            "If nulls have filled, import again with the cautious estimate and "
            f"{spelt('loading_db', -20)}. That cannot help a user whose own signal weakens.",
            "Or send at the supported rates, and check those on samples that you have not used.",
        ]
    elif channels == "rician" and result.fading == "rayleigh":
        advice.append(
            "The rates come from the Rayleigh formula, which is not quite safe with direct rays. "
            "cobeam evaluate SCENARIO RESULT gives the exact ones."
        )
    return advice or [
        f"A true result fails once in 1,000 checks, so try another {spelt('seed')}. If it fails "
        "again, the rates are not those of these beams: cobeam evaluate gives the true ones."
    ]
