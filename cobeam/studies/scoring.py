"""What a method is shown of a draw, and how its result becomes a row.

With `samples`, a method sees estimated covariances, and the rates in its result are promises on
those. Its row then also says how often the promises fail on the true network.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bs_agent.acting import explain
from bs_agent.user_methods import Carried
from cobeam.checking.fading import channel_samples
from cobeam.results.result import Result
from cobeam.studies.draws import in_time
from cobeam.studies.store import Row
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option
from cobeam_maths.slots import true_outage, user_rates
from scenarios.estimate import estimate_links
from scenarios.limits import check_array_size
from scenarios.scenario import Scenario, link_arrays

OwnMetric = Callable[[Scenario, Result], float]
_SAMPLES_STREAM = 1  # so that the samples share no random numbers with the network itself


@dataclass(frozen=True)
class Knowledge(Options):
    """The keys of a study that say how well methods know the covariances."""

    samples: int | None = option(None, "Channel draws behind each estimate.", within=(1, 10**6))
    estimate: str = option("cautious", "As an import's.", choices=("cautious", "plain"))

    def seen(self, truth: Scenario, seed: int, draw: int) -> Scenario:
        """The network as estimated. More samples extend the same sequence of channels."""
        if self.samples is None:
            return truth
        check_array_size("the samples of one draw", (self.samples, *truth.link_Q.shape[:2]))
        rng = np.random.default_rng([seed, draw, _SAMPLES_STREAM])
        h = channel_samples(truth, self.samples, rng)
        found = estimate_links(h[:, :, None], truth.network.is_direct)
        Q = found.cautious if self.estimate == "cautious" else found.plain
        return replace(  # type: ignore[call-arg]
            truth,
            Q=Q.reshape(link_arrays(truth)["Q"].shape),
            mean=None,
            sample_count=np.array(self.samples),
            spread=found.spread[truth.network.direct_link],
        )


@dataclass(frozen=True)
class Scoring:
    """How one case of a study is shown its draws and scored."""

    seed: int
    knowledge: Knowledge
    on_truth: bool
    """Whether rows get `true_outage` and `delivered`."""
    metrics: Mapping[str, Carried[OwnMetric]]
    keep_beams: bool
    deadline_s: float
    """For one metric on one draw."""

    def seen(self, truth: Scenario, draw: int) -> Scenario:
        return self.knowledge.seen(truth, self.seed, draw)

    def row(self, draw: int, answer: Result | Row, truth: Callable[[int], Scenario]) -> Row:
        """`truth` gives a draw's network, which a plain row does not need."""
        row = answer if isinstance(answer, Row) else Row.of(answer)
        row.draw = draw
        if isinstance(answer, Row) or row.status == "failed":
            return row
        if self.on_truth:
            row.true_outage, row.delivered = _on_true_network(truth(draw), answer)
        if self.keep_beams:
            row.slots = answer.slots
        for name, metric in self.metrics.items():
            failed = f"the metric {name} failed on draw {draw} of {answer.algorithm}"
            measure = partial(_measured, failed, metric.here(), truth(draw), answer)
            row.metrics[name] = in_time(measure, self.deadline_s, f"{failed}: it gave nothing")
        return row


def _on_true_network(truth: Scenario, result: Result) -> tuple[float, float]:
    """The worst outage of any user in any slot, and the utility of the rates that get through."""
    channels = truth.network, truth.link_Q, truth.link_mean, truth.noise, truth.rest
    outages = [true_outage(slot, *channels) for slot in result.slots]
    delivered = [
        slot._replace(rates=slot.rates * (1 - outage))
        for slot, outage in zip(result.slots, outages, strict=True)
    ]
    return float(np.max(outages)), result.utility_of(user_rates(delivered, truth.users))


def _measured(failed: str, metric: OwnMetric, truth: Scenario, result: Result, _: object) -> float:
    """A metric that fails or hangs ends the sweep, as the fault is not the method's."""
    try:
        value = float(metric(truth, result))
        if math.isinf(value):
            raise ValueError("it is infinite")
    except Exception as error:  # a user's code may raise anything
        raise InputError(
            f"{failed}: {explain(error)}. It must give one finite number, or NaN where it has none."
        ) from None
    return value
