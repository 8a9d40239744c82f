"""`Detection`, the result of `detect`."""

from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path

from pymc_spleaf.inference.rjmcmc.record import DetectionRecord


@dataclass(frozen=True, eq=False, repr=False)
class Detection(DetectionRecord):
    """The result of `detect`. Print it for a report.

    Attributes
    ----------
    signals : DataFrame
        One row per signal, most probable first: `period`, `K`, `ecc`, `probability`, `flags`, and
        `aliases`, the (period, probability) pairs that share that probability. A planet's `name` is
        the one that `fit` gives it. docs/detect.md describes the other columns.
    planets : DataFrame
        The rows of `signals` that are reported as planets.
    companion : Companion or None
        The combined signal of all periods that exceed the time baseline: its `probability`, and the
        lower limits `min_period` and `min_K`.
    count : Series
        The probability of each number of Keplerian signals, including weak ones.
    rotation, rotation_sd : float or None
        The rotation period in days and its error, or None if it is not measured.
    outliers : DataFrame
        The down-weighted observations, each with its line in the file.
    indicators : tuple of str
        The columns that were used as activity indicators.
    converged : bool
        Whether the independent runs agree.
    diagnostics : tuple of Diagnostic
        Every warning and vetting flag, and the result of the convergence check.
    warnings : tuple of str
        The messages of the diagnostics of severity WARNING.
    data : RVData
        The observations that were analysed.
    threshold : float
        The minimum probability of a planet.
    random_seed : int
        The seed that reproduces the run.

    Examples
    --------
    >>> import pandas as pd
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 200, 40))
    >>> rv = 8 * np.sin(2 * np.pi * t / 11) + np.random.default_rng(1).normal(size=40)
    >>> table = pd.DataFrame({"time": 58000 + t, "rv": rv, "rv_err": 1.0})
    >>> detection = ps.detect(table, min_period=5, effort=0.01, random_seed=1, progressbar=False)
    >>> detection.planets["name"].tolist(), detection.converged
    (['b'], True)
    """

    def save(
        self,
        folder: str | PathLike,
        *,
        overwrite: bool = False,
        stellar_mass: float | tuple[float, float] | None = None,
        pdf: bool = False,
        title: str | None = None,
        command: str | None = None,
    ) -> None:
        """Write report.html, tables and analysis.toml to a new directory: see docs/report.md.

        Parameters
        ----------
        folder : path-like
            The output directory.
        overwrite : bool, default False
            Whether to replace an existing directory that holds only such files.
        stellar_mass : float or (float, float), optional
            In solar masses. It adds minimum masses.
        pdf : bool, default False
            Whether to also write each figure as a PDF file.
        title : str, optional
            The report's title, as in `Fit.save`.
        command : str, optional
            The command that produced the detection, to show in the report.

        Raises
        ------
        OSError
            If `folder` exists and may not be replaced, or cannot be written.
        """
        # Imported late: reporting needs PyMC, which a detection does not.
        from pymc_spleaf.reporting.saving import write_detection

        report_options = self.config.merge_report_options(
            stellar_mass=stellar_mass, pdf=pdf, title=title
        )
        write_detection(self, Path(folder), overwrite, command=command, **report_options)


def make_detection(record: DetectionRecord) -> Detection:
    """Wrap a record that was loaded from a file."""
    return Detection(**{field.name: getattr(record, field.name) for field in fields(record)})
