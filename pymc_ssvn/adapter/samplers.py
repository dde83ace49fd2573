"""Makes the sampler of each chain: its seeds, its threads and its share in the warm-up."""

import logging
import os
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pymc_ssvn.adapter.request import Request
from pymc_ssvn.adapter.sharing import SharedWarmUp, warm_up_seed
from pymc_ssvn.adapter.starts import Init, Starts
from pymc_ssvn.adapter.status import Status
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import LOG_LARGEST
from pymc_ssvn.core.problem import Hierarchy, Method, Problem, RunawayError, Settings
from pymc_ssvn.core.troubles import LARGEST_MISSABLE_SHARE, Trouble
from pymc_ssvn.method import Tuned
from pymc_ssvn.model.calls.audit import Discrepancy
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.modes.noise import borders_on_noise
from pymc_ssvn.modes.search import THOROUGH
from pymc_ssvn.modes.starts import NoFiniteStartError
from pymc_ssvn.recipe import warm_up
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.flow import FlowSampler
from pymc_ssvn.sampler.sampler import Sampler, WarmedUp
from pymc_ssvn.stein.update import SteinUpdate

LONG_CHAIN = 30  # seconds
LONG_RUN = "SSVN has warmed up, and expects each chain to take about {minutes:.2g} minutes."
SHORT_SEARCH = (
    "SSVN found {n} modes, and its search was too short to rule out more: up to {share:.0%} of the "
    f"prior could lead to one. To check, run again with n_climbs={THOROUGH}."
)
NOISE = (
    "SSVN found peaks of logp that are only rounding noise, far from the posterior, and ignores "
    "them. If that region could matter, compute logp there in a way that loses less precision."
)
UNUSED_OPTIONS = (
    "SSVN samples this model by HMC, on which {names} has no effect. For the sSVN particles, pass "
    'moves="mixture".'
)


@dataclass
class Samplers:
    """Makes samplers. `given` are the options of the particles that the user has set."""

    target: ModelTarget
    init: Init
    hierarchy: Hierarchy
    given: list[str]
    shared: SharedWarmUp
    status: Status
    chain: int = 0  # the number of the latest
    _process: int = field(default_factory=os.getpid)

    @property
    def in_main_process(self) -> bool:
        return os.getpid() == self._process

    def new(
        self, point: Point, settings: Settings, rng: np.random.Generator, request: Request
    ) -> Sampler | FlowSampler:
        """Make the sampler of a chain that starts at `point`."""
        target = self.target
        target.calls.n_threads = request.chain_threads
        if target.calls.checkpoint is not None and not request.has_seed:
            rng = target.calls.checkpoint.resumed(rng)
        # Separate streams keep the particles independent of the chain.
        tuning_rng, chain_rng = map(np.random.default_rng, rng.integers(2**63, size=(2, 2)))
        start = {name: value.copy() for name, value in point.items()}  # PyMC reuses its arrays
        is_shared = not target.is_conditional
        seed, self.chain = warm_up_seed(rng, target.layout.flatten(start), is_shared)
        self.status.begin_chain(self.chain)
        if isinstance(update := settings.update, SteinUpdate) and not update.is_rough:
            return FlowSampler(
                self._problem(start, settings, request, tuning_rng), update, tuning_rng
            )

        def own_warm_up() -> WarmedUp:
            target.calls.n_threads = request.warm_up_threads if is_shared else request.chain_threads
            try:
                while True:
                    result = self._audited(start, settings, request, seed)
                    if not isinstance(result, Discrepancy):
                        return result
                    target.defer_to_pymc(result)
            finally:
                target.calls.n_threads = request.chain_threads

        meets = is_shared and not self.in_main_process
        return Sampler(
            partial(self.shared.reuse_or_run, seed, self.chain, meets, own_warm_up),
            (tuning_rng, chain_rng),
            self.chain,
            request.draws,
            request.patience,
            self.status.announce,
            self._forecast,
        )

    def _forecast(self, seconds: float) -> None:
        if seconds > LONG_CHAIN and self.chain == 0:
            self.target.notices.append((logging.INFO, LONG_RUN.format(minutes=seconds / 60)))

    def _audited(
        self, start: Point, settings: Settings, request: Request, seed: np.random.SeedSequence
    ) -> WarmedUp | Discrepancy:
        """Warm up, and check our values of logp at the start and at the end, however it ends."""
        target, rng, stages = self.target, np.random.default_rng(seed), list[Block]()
        problem = self._problem(start, settings, request, rng)
        problem = replace(problem, show=lambda *state: stages.append(Block.showing(*state)))
        try:
            problem.starts(4)  # which also shows whether the gradient works
            if discrepancy := target.audit.review_latest():
                return discrepancy
            tuned = warm_up(problem, rng)
        except (NoFiniteStartError, RunawayError):
            if discrepancy := target.audit.review_latest():
                return discrepancy
            raise
        if discrepancy := target.audit.review(tuned.starts):
            return discrepancy
        target.notices += [(logging.INFO, line) for line in self._notices(tuned)]
        return WarmedUp(tuned, stages, self._troubles(tuned))

    def _notices(self, tuned: Tuned) -> list[str]:
        """List what the user should know of warm-up, short of a warning."""
        lines, modes, search = [], tuned.modes, tuned.modes.search
        # Where there are several modes, another is likely enough to speak up without being asked.
        is_short = (
            0 < search.n_prior_draws < THOROUGH and search.missable_share > LARGEST_MISSABLE_SHARE
        )
        if is_short and len(modes) > 1 and not modes.is_in_doubt:
            lines.append(SHORT_SEARCH.format(n=len(modes), share=search.missable_share))
        if search.noisy:
            lines.append(NOISE)
        # A search by Hessians uses these two.
        used = {"n_particles", "curvature"} if modes.optima.has_curvature else set()
        unused = [name for name in self.given if name not in used]
        if unused and tuned.stats.chain_kind == Method.HMC:
            lines.append(UNUSED_OPTIONS.format(names=" or ".join(f"`{name}`" for name in unused)))
        return lines

    def _troubles(self, tuned: Tuned) -> Trouble:
        """Find what is wrong before any draw is made."""
        target, found = self.target, Trouble(0) if tuned.is_settled else Trouble.UNSETTLED
        # A uniform likelihood is constant too, between walls.
        if not target.audit.ruled_out and target.backend.has_floored_likelihood(tuned.starts[:3]):
            found |= Trouble.FLAT_LIKELIHOOD
        noisy = tuned.modes.search.noisy
        if noisy and borders_on_noise(target, tuned.modes.peaks.position[0], np.array(noisy)):
            found |= Trouble.NOISY
        return found

    def _problem(
        self, start: Point, settings: Settings, request: Request, rng: np.random.Generator
    ) -> Problem:
        target = self.target
        target.begin_warm_up()
        starts = Starts(self.init, target, start, rng)
        prior = partial(starts.prior, least=settings.n_climbs or 0)
        return Problem(
            target,
            target.layout.dim,
            settings,
            starts,
            prior=None if self.init.kind == "jitter" else prior,
            earlier=self.init.earlier_draws,
            angles=target.layout.angles,
            hierarchy=self.hierarchy,
            is_conditional=target.is_conditional,
            patience=request.patience,
            announce=self.status.announce,
            progress=self.status.progress,
            on_found=self._on_found,
        )

    def _on_found(self, points: Array) -> None:
        """Guard the posterior around these points, unless the first shows it to rise for ever."""
        exponents = self.target.layout.exponents
        if (reach := np.abs(points[0, exponents])).max(initial=0) > LOG_LARGEST:
            raise RunawayError(int(exponents[reach.argmax()]))
        self.target.failures.protect(points)
