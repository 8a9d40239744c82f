"""Builds the sections of a report, and renders them as report.html and table.tex."""

from collections.abc import Sequence

from pymc_spleaf.reporting import caveats, sections
from pymc_spleaf.reporting.context import ReportContext
from pymc_spleaf.reporting.html import render_template
from pymc_spleaf.reporting.latex import format_latex_tables
from pymc_spleaf.reporting.section import Paragraph, Section

TEMPLATE = "report.html"


def build_sections(context: ReportContext) -> tuple[list[Section], dict[str, Exception]]:
    """Return the sections that apply, and the errors of those that failed.

    A failed section is replaced by a notice, so that the page does not appear complete.
    """
    report_sections, errors = [], {}
    for module in sections.SECTIONS:
        try:
            section = module.build_section(context)
        except Exception as error:
            name = module.__name__.rpartition(".")[2]
            errors[f"the section on {name}"] = error
            notice = Paragraph(f"The section on {name} could not be made: {error}", "failure")
            section = Section(name, "", [notice])
        if section is not None:
            report_sections.append(section)
    return report_sections, errors


def render_page(title: str, report_sections: Sequence[Section], images: dict[str, bytes]) -> str:
    """Render report.html. `images` maps the rendered figures' file names to PNG content."""
    return render_template(TEMPLATE, title=title, sections=report_sections, images=images)


def render_latex(context: ReportContext, report_sections: Sequence[Section]) -> str:
    failures = caveats.get_failed_checks(context)
    warnings = [*(failure.text for failure in failures), *caveats.collect_warnings(context)]
    return format_latex_tables(
        report_sections, [failure.caption for failure in failures], warnings, context.command
    )
