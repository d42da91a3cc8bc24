"""The order of the help pages: the commands as they are used, and each one's everyday options first."""

from collections.abc import Callable
from typing import Any

from typer.core import TyperCommand, TyperOption

from terrakin.cli import (
    analysis_commands,
    demo_command,
    explore_command,
    plugin_command,
    resume_command,
    run_commands,
    simulate_command,
    table_commands,
)

EVERYDAY, _OTHER = "Everyday options", "Other options"
_OF_TERMS = ("out", "raster", "barrier", "column", "habitat", "pool_km")
COMMANDS: dict[str, dict[Callable[..., None], tuple[str, ...]]] = {
    "1. Get started": {
        demo_command.demo: ("whole", "out"),
        run_commands.check: (*_OF_TERMS[1:], "model"),
        explore_command.explore: ("out", "pool_km", "habitat", "exclude", "max_sample_missing"),
    },
    "2. Do the whole study": {analysis_commands.analyse: (*_OF_TERMS, "exclude")},
    "3. Or ask one question": {
        run_commands.run: (*_OF_TERMS, "learn_resistance", "model"),
        run_commands.compare: (*_OF_TERMS, "learn_resistance", "model"),
        analysis_commands.lineages: ("out", "pool_km", "habitat", "lineages"),
        analysis_commands.migration: ("out", "pool_km", "habitat", "outline"),
        analysis_commands.scan: ("out", "raster", "column", "category", "pool_km"),
    },
    "4. Predict": {
        analysis_commands.offset: ("out", "raster", "column", "combine", "future", "planting"),
        analysis_commands.locate: ("out", "habitat", "pool_km"),
    },
    "Tools": {
        resume_command.resume: ("min_draws", "max_draws"),
        table_commands.counts: ("out", "max_loci"),
        table_commands.distances: _OF_TERMS,
        simulate_command.simulate: ("out", "loci", "individuals", "effect"),
        plugin_command.qgis_plugin: ("out",),
    },
}
"""By their heading, the commands, each with its everyday options."""


def command_class(everyday: tuple[str, ...]) -> type[TyperCommand]:
    """A kind of command whose help page opens with these options."""

    class Command(TyperCommand):
        def format_help(self, ctx: Any, formatter: Any) -> None:
            # Options share their declarations between commands, so their panels are changed only here.
            for each in (x for x in self.get_params(ctx) if isinstance(x, TyperOption)):
                each.rich_help_panel = EVERYDAY if each.name in everyday else each.rich_help_panel or _OTHER
            self.params.sort(key=lambda x: everyday.index(x.name) if x.name in everyday else len(everyday))
            super().format_help(ctx, formatter)

        def get_help_option(self, ctx: Any) -> Any:
            option: Any = super().get_help_option(ctx)
            option.rich_help_panel = _OTHER
            return option

    return Command
