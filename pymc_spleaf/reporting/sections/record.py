"""The settings that reproduce the analysis, and the whole result as plain text."""

from functools import partial
from importlib.metadata import version

from pymc_spleaf.reporting.context import PosteriorView, ReportContext
from pymc_spleaf.reporting.section import Block, Paragraph, Section, Table
from pymc_spleaf.reporting.sections import headline

LIBRARIES = ("pymc_spleaf", "pymc", "pytensor", "arviz", "numpy")


def build_section(context: ReportContext) -> Section:
    blocks: list[Block] = []
    if context.command:
        blocks.append(Paragraph(context.command, "verbatim"))
    blocks.append(Table(["Setting", "Value"], list(_collect_settings(context).items())))
    if context.detection is not None:
        blocks += [Paragraph(f"In the detection: {note}") for note in context.detection.notes]
    blocks.append(Paragraph(context.data.description, "verbatim"))
    if context.photometry is not None:
        blocks.append(Paragraph(context.photometry.description, "verbatim"))
    if context.fit is None:
        return Section("record", "Record", blocks)
    text = partial(format_text_report, context, context.fit)
    return Section("record", "Record", blocks, {"report.txt": text})


def _collect_settings(context: ReportContext) -> dict[str, str]:
    settings = {}
    if context.fit is not None:
        settings = {name: str(value) for name, value in context.fit.settings.items()}
    if context.detection is not None:
        settings["seed of the detection"] = str(context.detection.record.random_seed)
    settings["times"] = context.time_axis_description
    settings["reported with"] = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    return settings


def format_text_report(context: ReportContext, fit: PosteriorView) -> str:
    settings = _collect_settings(context) | (
        {"command": context.command} if context.command else {}
    )
    result = context.detection.record if context.detection else context.search
    parts = [
        "\n".join(paragraph.text for paragraph in headline.build_paragraphs(context)),
        "\n".join(f"{name}: {value}" for name, value in settings.items()),
        context.data.description,
        "" if context.photometry is None else context.photometry.description,
        "" if result is None else repr(result),
        "\n".join(["Priors:", *(f"  {name} ~ {prior}" for name, prior in fit.priors.items())]),
        fit.format_text(fit.summary),
    ]
    return "\n\n".join(filter(None, parts)).replace("\u00a0", " ") + "\n"
