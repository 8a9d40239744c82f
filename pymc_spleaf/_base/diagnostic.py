"""`Diagnostic`, the type of every warning, vetting flag and convergence verdict."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, Self

import numpy as np


class Severity(StrEnum):
    """How a diagnostic affects a result.

    Attributes
    ----------
    INFO
        A check that passed, or a vetting flag of one signal.
    WARNING
        The result needs inspection. These messages make up `.warnings`.
    ERROR
        The result must not be used.

    Examples
    --------
    >>> ps.Severity.WARNING == "warning"
    True
    """

    INFO = auto()
    WARNING = auto()
    ERROR = auto()


class Code(StrEnum):
    """The stable identifier of a diagnostic. docs/diagnostics.md defines each one.

    Examples
    --------
    >>> ps.Code.NOT_CONVERGED == "not_converged"
    True
    """

    # The values are stored in saved fits: a renamed member must keep its value.
    MESSAGE = auto()
    # Input
    INPUT_DATA = auto()
    TIME_STANDARD = auto()
    ANALYSIS_FILE = auto()
    VERSION_CHANGED = auto()
    MISSING_TARGETS = auto()
    # Model
    NOISE_FALLBACK = auto()
    UNUSED_NAME = auto()
    UNUSED_PRIOR = auto()
    IN_TRANSIT_VELOCITIES = auto()
    AMPLITUDE_SCALE = auto()
    LOW_PRECISION = auto()
    LONG_EXPOSURE = auto()
    ROUNDING_ERROR = auto()
    MODEL_MISMATCH = auto()
    OMITTED_COMPONENT = auto()
    # Sampling and optimization
    CONVERGED = auto()
    NOT_CONVERGED = auto()
    CONVERGENCE_UNKNOWN = auto()
    DIVERGENCES = auto()
    STOPPED_EARLY = auto()
    COMPILATION_REQUIRED = auto()
    IGNORED_OPTION = auto()
    OPTIMIZER_NOT_CONVERGED = auto()
    # Posterior
    PERIOD_ALIASES = auto()
    SHARED_PERIOD = auto()
    PRIOR_DATA_CONFLICT = auto()
    PRIOR_DOMINATED = auto()
    INCOMPLETE_ORBIT = auto()
    UNCERTAINTY_MISMATCH = auto()
    # Detection and search
    RUNS_AGREE = auto()
    RUNS_DISAGREE = auto()
    FLAGGED_SIGNAL = auto()
    AMBIGUOUS_PERIOD = auto()
    NEGATIVE_AMPLITUDE = auto()
    EPHEMERIS_MISMATCH = auto()
    LONG_PERIOD_COMPANION = auto()
    INTERACTING_PAIR = auto()
    MAX_PLANETS_REACHED = auto()
    TOO_FEW_OBSERVATIONS = auto()
    RESIDUAL_SIGNAL = auto()
    OUTLIERS = auto()
    ZERO_POINT_OFFSET = auto()
    UNKNOWN_UPGRADE_EPOCH = auto()
    OVERESTIMATED_ERRORS = auto()
    NO_ACTIVITY_MODEL = auto()
    NO_INDICATORS = auto()
    ROTATION_UNCONFIRMED = auto()
    ROTATION_AMBIGUOUS = auto()
    # Vetting flags of one signal
    MASS_NOT_DETECTED = auto()
    SAMPLING_PERIOD = auto()
    EXCEEDS_BASELINE = auto()
    ALIAS_OF_SIGNAL = auto()
    HARMONIC_OF_SIGNAL = auto()
    NEAR_ROTATION = auto()
    SEEN_IN_INDICATOR = auto()
    MAGNETIC_CYCLE = auto()
    SPOT_SIGNATURE = auto()
    NON_STATIONARY = auto()
    UNRESOLVED_ALIASES = auto()
    SIGNAL_NOT_CONVERGED = auto()
    # Transits
    TRANSIT_NOT_DETECTED = auto()
    TRANSIT_NOT_COVERED = auto()
    TRANSIT_FORCED = auto()
    NO_CONJUNCTION_TIME = auto()
    DEPTH_MISMATCH = auto()
    TIMING_VARIATIONS = auto()
    SECONDARY_ECLIPSE = auto()
    TRANSIT_MISFIT = auto()
    DENSITY_MISMATCH = auto()
    # Model comparison
    UNRELIABLE_EVIDENCE = auto()
    PREFERRED_ALTERNATIVE = auto()
    COMPARISON_FAILED = auto()


@dataclass(frozen=True)
class Diagnostic:
    """The outcome of one check. Match on `code` and `values`: the wording of `message` may change.

    Parameters
    ----------
    code : Code
        Which check produced it.
    message : str
        The finding and its fix, for people.
    values : dict of str to JSON value, optional
        The numbers and names behind the message.
    severity : Severity, default Severity.WARNING
        How it affects the result.

    Examples
    --------
    >>> diagnostic = ps.Diagnostic(ps.Code.DIVERGENCES, "3 draws diverged.", {"count": 3})
    >>> diagnostic.code == "divergences", diagnostic.values["count"]
    (True, 3)
    """

    code: Code
    message: str
    values: dict[str, Any] = field(default_factory=dict, hash=False, compare=False)
    severity: Severity = Severity.WARNING

    def __post_init__(self) -> None:
        values = {name: np.asarray(value).tolist() for name, value in self.values.items()}
        object.__setattr__(self, "values", values)

    def __str__(self) -> str:
        return self.message

    def to_dict(self) -> dict[str, Any]:
        """Convert to the stored form.

        Returns
        -------
        dict
            JSON values under "code", "message", "values" and "severity".
        """
        return {
            "code": str(self.code),
            "message": self.message,
            "values": self.values,
            "severity": str(self.severity),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | str) -> Self:
        """Read the stored form.

        Parameters
        ----------
        stored : mapping or str
            The result of `to_dict`, or a plain message, as in saved formats 1 to 3.

        Returns
        -------
        Diagnostic
            Its code is `Code.MESSAGE` for a plain message, and for a code of a later version.
        """
        if isinstance(stored, str):
            return cls(Code.MESSAGE, stored)
        code = Code(stored["code"]) if stored["code"] in Code else Code.MESSAGE
        return cls(code, stored["message"], stored["values"], Severity(stored["severity"]))


class DiagnosticWarning(UserWarning):
    """The category of the package's warnings.

    Attributes
    ----------
    diagnostic : Diagnostic
        The code and the values behind the message.

    Examples
    --------
    >>> warning = ps.DiagnosticWarning(ps.Diagnostic(ps.Code.DIVERGENCES, "3 draws diverged."))
    >>> str(warning), warning.diagnostic.code == "divergences"
    ('3 draws diverged.', True)
    """

    @property
    def diagnostic(self) -> Diagnostic:
        return self.args[0]


class ResultWarning(DiagnosticWarning):
    """A warning whose diagnostic the returned result also holds."""


def emit_warning(
    diagnostic: Diagnostic, stacklevel: int, category: type[DiagnosticWarning] = DiagnosticWarning
) -> None:
    """Issue `diagnostic` as a Python warning. `stacklevel` counts from the caller."""
    warnings.warn(category(diagnostic), stacklevel=stacklevel + 1)


def emit_result_warnings(diagnostics: Iterable[Diagnostic], stacklevel: int) -> None:
    """Issue each distinct diagnostic of severity WARNING or ERROR as a `ResultWarning`."""
    for diagnostic in dict.fromkeys(diagnostics):
        if diagnostic.severity != Severity.INFO:
            emit_warning(diagnostic, stacklevel + 1, ResultWarning)


def get_warning_messages(diagnostics: Iterable[Diagnostic]) -> tuple[str, ...]:
    """Return the distinct messages of severity WARNING, in order."""
    return tuple(dict.fromkeys(x.message for x in diagnostics if x.severity == Severity.WARNING))


def format_flags(flags: Iterable[Diagnostic]) -> str:
    """Return the text of the column `flags`."""
    return "; ".join(flag.message for flag in flags)
