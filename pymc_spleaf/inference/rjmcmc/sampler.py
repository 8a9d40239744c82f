"""Independent parallel-tempering runs, in rounds until they agree or the budget is exhausted."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from pymc_spleaf._base.periods import compute_grid_size
from pymc_spleaf._native.records import get_constant
from pymc_spleaf.inference.rjmcmc.adaptive_proposal import AdaptiveProposal
from pymc_spleaf.inference.rjmcmc.layout import Layout
from pymc_spleaf.inference.rjmcmc.mode_jumps import learn_mode_jumps
from pymc_spleaf.inference.rjmcmc.signals import get_free_frequencies
from pymc_spleaf.model.priors import Fixed
from pymc_spleaf.observations.rv.indicators import compute_robust_sd

RED_NOISE_AMPLITUDES = "rotation_sigma", "drift_sigma"  # of the kernels that can mimic a planet
RUN_COUNT = 4
INVERSE_TEMPERATURES = np.array([1, 0.75, 0.55, 0.38])
WARM_UP_SWEEPS = 15, 25, 50, 90  # sweeps in each round
BIASED_ROUNDS = 2
TEMPERED_SWEEPS = 20  # per batch, of the temperature ladders
UNTEMPERED_SWEEPS = 80  # per batch, of the untempered copies
MIN_BATCHES = 3
# The budget, in sweeps per run, is WORK_BUDGET / (observation count + 60), within these limits.
WORK_BUDGET = 1_400_000
MIN_SWEEPS = 1_500
MAX_SWEEPS = 15_000
MAX_BUDGET_FACTOR = 3  # for runs that still disagree when the budget is exhausted
MAX_SMALL_SAMPLE_SIZE = 30
MAX_INITIAL_SIGNAL_FAP = 0.01

ProgressCallback = Callable[[], None]  # called every 0.1 s while C is sampling


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of each run's untempered chains."""

    records: np.ndarray  # (runs, draws)
    states: np.ndarray  # full states, from the end of each batch
    outlier_probabilities: np.ndarray  # by observation, and by night at its first observation


def _bias_towards_planets(layout: Layout) -> Layout:
    """Return `layout` with minimal red noise and a count prior that favours more planets."""
    floors = {
        name: Fixed(np.exp(layout.priors[name].low)).to_power_laws()
        for name in RED_NOISE_AMPLITUDES
    }
    unknown = replace(layout.unknown, count_ratio=100)
    return replace(layout, priors=layout.priors | floors, unknown=unknown)


def _initialize_parameters(layout: Layout, states: np.ndarray, rng: np.random.Generator) -> None:
    """Set the jitters to the total scatter, and draw the other parameters at random.

    Alternate runs start with no red noise.
    """
    for k, (name, prior) in enumerate(layout.priors.items()):
        start = rng.uniform(prior.low, prior.knee, states.shape)
        if name.startswith("jitter["):
            start[:] = np.clip(np.log(compute_robust_sd(layout.y) + 1e-100), prior.low, prior.high)
        if name in RED_NOISE_AMPLITUDES:
            start[1::2] = prior.low
        states["parameters"][..., k] = start


def _initialize_known_planets(layout: Layout, states: np.ndarray) -> None:
    """Set each known planet's elements to their prior means."""
    for slot, known in enumerate(layout.known):
        centre = known["element"]["mean"]
        ecc = centre[get_constant("ECCENTRICITY")]
        if known["element"]["sigma"][get_constant("ECCENTRICITY")]:
            ecc = np.clip(ecc, 1e-3, layout.unknown.max_ecc - 1e-3)
        planet = states["planets"][..., slot]
        planet["frequency"] = np.exp(-centre[get_constant("LOG_PERIOD")])
        planet["ecc"] = ecc
        planet["omega"] = centre[get_constant("OMEGA")]
        planet["conjunction"] = centre[get_constant("CONJUNCTION")]
        planet["log_width"] = np.log(layout.flat_width)


def _initialize_dominant_signal(layout: Layout, states: np.ndarray) -> None:
    """Add a planet to `states` if one sinusoid is significant in a small data set.

    With few observations, a jitter absorbs a strong signal at so small a likelihood penalty that no
    birth is accepted.
    """
    observation_count = len(layout.y)
    night_count = 1 + np.sum(np.diff(np.sort(layout.rows["t"])) > 0.3)
    degrees_of_freedom = night_count - len(np.unique(layout.rows["instrument"])) - 2
    if observation_count > MAX_SMALL_SAMPLE_SIZE or not layout.slot_count or degrees_of_freedom < 3:
        return
    unknown = layout.unknown
    size = compute_grid_size(layout.span, 1 / unknown.highest, 1 / unknown.lowest)
    frequencies = np.linspace(unknown.lowest, unknown.highest, size + 1)
    scan = layout.scan_frequencies(states[0, :1], frequencies)
    delta_chi2 = np.nan_to_num(scan.compute_delta_chi2(1e6)[0])
    best = delta_chi2.argmax()
    residual_fraction = max(1 - delta_chi2[best] / max(scan.chi_square[0], 1e-100), 1e-12)
    # At each frequency, the p-value is residual_fraction^(degrees_of_freedom / 2).
    if size * residual_fraction ** (degrees_of_freedom / 2) > MAX_INITIAL_SIGNAL_FAP:
        return

    amplitudes = scan.estimate_amplitudes(1e6)[0][0, best]
    planet = states["planets"][..., 0]
    planet["frequency"] = frequencies[best]
    planet["ecc"] = 0.01
    log_width = np.log(np.linalg.norm(amplitudes))
    planet["log_width"] = np.clip(log_width, unknown.width.low, unknown.width.high)
    states["count"] += 1
    for k, (name, prior) in enumerate(layout.priors.items()):
        if name.startswith("jitter["):
            log_jitters = states["parameters"][..., k]
            log_jitters[:] = np.maximum(log_jitters + np.log(residual_fraction) / 2, prior.low)


def make_initial_states(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """Return the initial states, with shape (runs, rungs)."""
    states = layout.make_states(RUN_COUNT * len(INVERSE_TEMPERATURES)).reshape(
        RUN_COUNT, len(INVERSE_TEMPERATURES)
    )
    states["rung"] = np.arange(len(INVERSE_TEMPERATURES))
    states["count"] = len(layout.known)
    _initialize_parameters(layout, states, rng)
    _initialize_known_planets(layout, states)
    if not len(layout.known):
        _initialize_dominant_signal(layout, states)
    return states


class Sampler:
    """Ladders that share only their proposal, so that each can reach the others' modes."""

    def __init__(
        self, layout: Layout, seed: int, cores: int, betas: np.ndarray = INVERSE_TEMPERATURES
    ) -> None:
        self._layout = layout
        self._cores = cores
        self._betas = betas
        self._rng = np.random.default_rng(seed)
        self.states = make_initial_states(layout, self._rng)
        self._branches: np.ndarray | None = None
        self._proposal = AdaptiveProposal(layout)
        self._typical_count = len(layout.known)
        self._progress = np.zeros(1, np.int64)

    @property
    def sweeps_done(self) -> float:
        return float(self._progress[0] / RUN_COUNT)

    @property
    def budget(self) -> int:
        return int(np.clip(WORK_BUDGET / (len(self._layout.y) + 60), MIN_SWEEPS, MAX_SWEEPS))

    def _get_cold_states(self) -> np.ndarray:
        return self.states[self.states["rung"] == 0]

    def _run_sweeps(
        self,
        states: np.ndarray,
        betas: np.ndarray,
        sweeps: int,
        on_progress: ProgressCallback,
        is_biased: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance `states` in place. Return each rung's records and the summed outlier counts."""
        layout = self._layout
        biased_layout = _bias_towards_planets(layout) if is_biased else layout
        records = np.empty((RUN_COUNT, sweeps, len(betas)), layout.record_dtype)
        outlier_probabilities = np.zeros((RUN_COUNT, 2, len(layout.y)))
        stop = np.zeros(1, np.int64)  # polled by C after each sweep
        proposal = self._proposal
        proposal_arrays = (
            proposal.birth_cdf,
            proposal.aliases,
            proposal.mode_jumps.view(float),
            proposal.parameter_quantiles,
        )
        seeds = self._rng.integers(2**63, size=RUN_COUNT)

        def sample_run(run: int) -> None:
            model = biased_layout if run % 2 else layout
            options = [seeds[run], self._typical_count]
            outputs = stop, self._progress, records[run].view(float), outlier_probabilities[run]
            model.call_native(
                "detect_sample", options, states[run], betas, *proposal_arrays, *outputs
            )

        with ThreadPoolExecutor(self._cores) as pool:
            try:
                jobs = [pool.submit(sample_run, run) for run in range(RUN_COUNT)]
                while wait(jobs, timeout=0.1).not_done:
                    on_progress()
            finally:
                stop[0] = 1
        for job in jobs:
            job.result()
        return records, outlier_probabilities.mean(axis=0)

    def sample_tempered(
        self, sweeps: int, on_progress: ProgressCallback = lambda: None, is_biased: bool = False
    ) -> Draws:
        """Advance all ladders. With `is_biased`, alternate runs are biased towards planets."""
        records, outlier_probabilities = self._run_sweeps(
            self.states, self._betas, sweeps, on_progress, is_biased
        )
        return Draws(
            records[..., 0].copy(), self._get_cold_states(), outlier_probabilities / sweeps
        )

    def sample_untempered(self, sweeps: int, on_progress: ProgressCallback = lambda: None) -> Draws:
        """Sample at β = 1 in every SIMD lane, leaving the tempered chains unchanged.

        Lane 0 holds the ladder's cold chain. The other lanes are copied from it once per round, and
        continue from their previous states.
        """
        rungs = len(self._betas)
        if self._branches is None:
            self._branches = np.repeat(self._get_cold_states()[:, None], rungs, axis=1)
        chains = self._branches
        chains[:, 0] = self._get_cold_states()
        chains["rung"] = np.arange(rungs)
        records, outlier_probabilities = self._run_sweeps(
            chains, np.full(rungs, self._betas[0]), sweeps, on_progress
        )
        self.states[self.states["rung"] == 0] = chains[:, 0]
        # Thin by 2 to save memory: consecutive draws are strongly autocorrelated.
        thinned = records[:, 1::2].transpose(0, 2, 1).reshape(RUN_COUNT, -1)
        return Draws(thinned, self._get_cold_states(), outlier_probabilities / (rungs * sweeps))

    def sample_batch(self, on_progress: ProgressCallback = lambda: None) -> Draws:
        """Run tempered sweeps to cross between modes, then untempered ones for most draws."""
        combined = concatenate_draws(
            [
                self.sample_tempered(TEMPERED_SWEEPS, on_progress),
                self.sample_untempered(UNTEMPERED_SWEEPS, on_progress),
            ]
        )
        return replace(combined, states=self._get_cold_states())

    def adapt_proposal(self, records: np.ndarray) -> None:
        """Update the proposal from `records` and the current states."""
        layout = self._layout
        states = self._get_cold_states()
        known = len(layout.known)
        self._branches = None
        self._typical_count = int(np.ceil(np.median(records["count"])))
        sampled_frequencies = [
            get_free_frequencies(layout, x).ravel() for x in (records, self.states)
        ]
        frequencies = np.concatenate(sampled_frequencies)
        self._proposal.learn_frequency_histogram(frequencies[np.isfinite(frequencies)])
        self._proposal.learn_quantiles(records["parameters"])
        if layout.slot_count == known:
            return
        self._proposal.mode_jumps = learn_mode_jumps(layout, records)
        for state in states[::2]:  # removing a planet exposes its competing peaks
            if (count := int(state["count"])) > known:
                state["planets"][self._rng.integers(known, count)] = state["planets"][count - 1]
                state["count"] -= 1
        # reducing the red noise exposes the signals that it absorbed
        for name in RED_NOISE_AMPLITUDES:
            states["parameters"][-1, layout.get_parameter_index(name)] -= 2
        self._proposal.learn_peaks(states)


def concatenate_draws(rounds: list[Draws]) -> Draws:
    return Draws(
        np.concatenate([draws.records for draws in rounds], axis=1),
        np.concatenate([draws.states for draws in rounds]),
        np.mean([draws.outlier_probabilities for draws in rounds], axis=0),
    )


def sample_until_converged(
    layout: Layout,
    seed: int,
    cores: int,
    budget_factor: float,
    has_converged: Callable[[Draws, bool], bool],
    report_progress: Callable[[str, float], None],
) -> Draws:
    """Sample until `has_converged(draws, is_budget_exhausted)`, or until the hard limit.

    `report_progress` receives the name of the stage and the completed fraction.
    """
    sampler = Sampler(layout, seed, cores)

    def make_progress_callback(stage: str, sweeps: int) -> ProgressCallback:
        start = sampler.sweeps_done
        return lambda: report_progress(stage, (sampler.sweeps_done - start) / sweeps)

    # A planet and the noise may each explain a signal. The runs start in both modes, so that they
    # agree only if they mix.
    on_progress = make_progress_callback("Warming up", sum(WARM_UP_SWEEPS))
    for round_index, sweeps in enumerate(WARM_UP_SWEEPS):
        sampler.adapt_proposal(
            sampler.sample_tempered(
                sweeps, on_progress, is_biased=round_index < BIASED_ROUNDS
            ).records
        )

    batch_sweeps = TEMPERED_SWEEPS + UNTEMPERED_SWEEPS
    budget = int(budget_factor * sampler.budget / batch_sweeps)
    max_batches = MAX_BUDGET_FACTOR * budget
    batches: list[Draws] = []
    target_batches = MIN_BATCHES
    while True:
        stage = "Sampling on, until the runs agree" if batches else "Sampling"
        on_progress = make_progress_callback(stage, (target_batches - len(batches)) * batch_sweeps)
        while len(batches) < target_batches:
            batches.append(sampler.sample_batch(on_progress))
        # Discard a burn-in that grows with the length of the runs.
        draws = concatenate_draws(batches[(len(batches) - MIN_BATCHES) // 6 :])
        if len(batches) >= max_batches or has_converged(draws, len(batches) >= budget):
            return draws
        sampler.adapt_proposal(draws.records)
        target_batches = (
            min(2 * target_batches, budget)
            if target_batches < budget
            else min(target_batches + budget, max_batches)
        )
