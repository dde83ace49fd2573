"""Makes the sampler of each chain: its seeds, its threads and its share in the warm-up."""

import logging
import os
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_ssvn.adapter.initialisation import Initialisation
from pymc_ssvn.adapter.request import Request
from pymc_ssvn.adapter.sharing import SharedWarmUp, warm_up_seed
from pymc_ssvn.adapter.status import Status
from pymc_ssvn.core.interface import Array
from pymc_ssvn.core.linalg import LOG_LARGEST
from pymc_ssvn.core.troubles import (
    LARGEST_MISSABLE_SHARE,
    NO_TROUBLE,
    USUAL_CHAINS,
    USUAL_DRAWS,
    Trouble,
)
from pymc_ssvn.model.calls.audit import Discrepancy
from pymc_ssvn.model.graph.layout import Point
from pymc_ssvn.model.graph.scales import Levels
from pymc_ssvn.model.target import ModelTarget
from pymc_ssvn.sampler.adaptation import RunawayError
from pymc_ssvn.sampler.block import Block
from pymc_ssvn.sampler.flow import FlowSampler
from pymc_ssvn.sampler.problem import RUN_DRAWS, Problem
from pymc_ssvn.sampler.sampler import Sampler, WarmedUp
from pymc_ssvn.sampler.settings import Settings
from pymc_ssvn.sampler.warm_up import warm_up
from pymc_ssvn.search.findings import Findings
from pymc_ssvn.search.noise import borders_on_noise
from pymc_ssvn.search.start import NoFiniteStartError
from pymc_ssvn.stein.dynamics import Dynamics

AUDITED_STATES = 16  # they show which of the points that were ruled out lie nearest
SHORT_SEARCH = (
    "SSVN found {n} modes, and its search was too short to rule out more: up to {share:.0%} of the "
    "prior could lead to one. To check, run again with n_climbs={n_climbs}."
)
NOISE = (
    "SSVN found places where logp is rounding noise, and does not count them as modes. If they "
    "could matter, compute logp there in a way that loses less precision."
)
THOROUGH = 300  # climbs, which bring that share down to about 1%


class _MisevaluatedError(Exception):
    pass


def _raise_for(discrepancy: Discrepancy | None) -> None:
    if discrepancy is not None:
        raise _MisevaluatedError(discrepancy)


def _doubts_about(findings: Findings) -> list[tuple[int, str]]:
    """Where there are several modes, another is likely enough to speak up without being asked."""
    n, reach = len(findings.centres), findings.reach
    is_short = 0 < reach.n_draws < THOROUGH and reach.missable_share > LARGEST_MISSABLE_SHARE
    if n == 1 or not is_short or findings.is_in_doubt:
        return []
    line = SHORT_SEARCH.format(n=n, share=reach.missable_share, n_climbs=THOROUGH)
    return [(logging.INFO, line)]


@dataclass
class Samplers:
    """With `dynamics`, the draws are the paper's own."""

    target: ModelTarget
    initialisation: Initialisation
    levels: Levels
    dynamics: Dynamics | None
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
        target = self.target
        target.calls.n_threads = request.chain_threads
        if target.calls.checkpoint is not None and not request.has_seed:
            rng = target.calls.checkpoint.resumed(rng)
        # Separate streams keep the ensemble independent of the chain.
        ensemble_rng, chain_rng = map(np.random.default_rng, rng.integers(2**63, size=(2, 2)))
        start = {name: value.copy() for name, value in point.items()}  # PyMC reuses its arrays
        is_shared = not target.is_conditional
        seed, chain = warm_up_seed(rng, target.layout.flatten(start), is_shared)
        self.status.begin_chain(chain)
        self.chain = chain
        if self.dynamics:
            problem = self._problem(start, ensemble_rng)
            return FlowSampler(problem, settings.n_particles, self.dynamics, ensemble_rng)

        if target.calls.checkpoint is not None:  # or a longer run could not reuse a shorter one
            request = request._replace(draws=USUAL_DRAWS)

        def own_warm_up() -> WarmedUp:
            target.calls.n_threads = request.warm_up_threads if is_shared else request.chain_threads
            try:
                return self._audited(start, settings, seed, request)
            except _MisevaluatedError as error:
                target.defer_to_pymc(error.args[0])
                return self._audited(start, settings, seed, request)
            finally:
                target.calls.n_threads = request.chain_threads

        meets = is_shared and not self.in_main_process
        return Sampler(
            partial(self.shared.reuse_or_run, seed, chain, meets, own_warm_up),
            (ensemble_rng, chain_rng),
            chain,
            request.draws,
            not is_shared,
            request.patience,
            self.status.announce,
        )

    def _audited(
        self, start: Point, settings: Settings, seed: np.random.SeedSequence, request: Request
    ) -> WarmedUp:
        """A warm-up whose values are checked at its starts and at its end, however it ends."""
        target, rng, stages = self.target, np.random.default_rng(seed), list[Block]()
        problem, n_draws = self._problem(start, rng), USUAL_CHAINS * request.draws
        draw_starts, is_checked = problem.starts, False

        def starts(*arguments: Any) -> tuple[Array, int]:
            nonlocal is_checked
            found = draw_starts(*arguments)
            if not is_checked:
                is_checked = True
                _raise_for(target.audit.review_latest())
            return found

        problem = replace(
            problem, starts=starts, n_draws=n_draws, patience=request.patience, show=stages.append
        )
        try:
            adaptation = warm_up(problem, settings, rng)
        except (NoFiniteStartError, RunawayError):
            _raise_for(target.audit.review_latest())
            raise
        position, logp = adaptation.starts(0, AUDITED_STATES, rng)
        _raise_for(target.audit.review(position, logp))
        # A uniform likelihood is constant too, between walls.
        troubles = NO_TROUBLE
        if not target.audit.ruled_out and target.backend.has_floored_likelihood(
            position[:3], logp[:3]
        ):
            troubles |= Trouble.FLAT_LIKELIHOOD
        target.notices.extend(_doubts_about(adaptation.findings))
        if noisy := adaptation.findings.reach.noisy:
            target.notices.append((logging.INFO, NOISE))
            if borders_on_noise(target, adaptation.findings.centres[0], np.array(noisy)):
                troubles |= Trouble.NOISY
        if target.is_conditional:
            target.expect(RUN_DRAWS * adaptation.plan(True).serial_calls)
        return WarmedUp(adaptation, stages, troubles)

    def _on_found(self, modes: Array) -> None:
        """A main mode at the end of floating point's range shows a density that rises for ever."""
        exponents = self.target.layout.exponents
        if (reach := np.abs(modes[0, exponents])).max(initial=0) > LOG_LARGEST:
            raise RunawayError(int(exponents[reach.argmax()]))
        self.target.guarded.exceptions.protect(modes)

    def _problem(self, start: Point, rng: np.random.Generator) -> Problem:
        target = self.target
        target.begin_warm_up()
        return Problem(
            target,
            target.layout.dim,
            starts=partial(self.initialisation.starts, target, start, rng),
            prior=self.initialisation.prior(target, start, rng),
            meter=target,
            earlier=self.initialisation.earlier_draws,
            angles=target.layout.angles,
            is_conditional=target.is_conditional,
            announce=self.status.announce,
            on_found=self._on_found,
            **self.levels._asdict(),
        )
