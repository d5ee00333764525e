"""The layout of `--help`: options are grouped under headings, with the most used ones first."""

import click

SECTIONS = {
    "Start with": "graph advertisers prospects actions allocation k seeds user out costs delivered config",
    "Every night": "declined now every cooldown offer_expiry nights_left release runs settled fail_on out_table",
    "Rules": "max_seeds exclude committed audiences",
    "Prices, where there is no rate card": "incentives alpha spreads spread_precision min_incentive round_incentives "
    "out_spreads",
    "How ads spread": "probability topic_weights strength strength_spread seed_strength delay acceptance",
    "Reading your files": "undirected reverse columns where harmless header separator decimal encoding sheet exact_ids",
    "The method": "algorithm tolerance confidence certificate max_sets window epsilon ell refined_budget",
    "Where it runs": "master spark_conf work_dir partitions random_seed",
}
"""The options under each heading. Any other is particular to its command, and comes under the first heading."""


def in_sections(options: list[click.Option]) -> dict[str, list[click.Option]]:
    """Return a command's options grouped by their heading in `SECTIONS`, without the empty headings."""
    unplaced = {option.name: option for option in options}
    sections = {
        heading: [unplaced.pop(name) for name in names.split() if name in unplaced]
        for heading, names in SECTIONS.items()
    }
    sections["Start with"] += unplaced.values()
    return {heading: members for heading, members in sections.items() if members}


class SectionedCommand(click.Command):
    def format_options(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        options = [parameter for parameter in self.get_params(context) if isinstance(parameter, click.Option)]
        for heading, members in in_sections(options).items():
            with formatter.section(heading):
                formatter.write_dl([record for option in members if (record := option.get_help_record(context))])


class Commands(click.Group):
    """A Click group whose help lists its commands in the order of declaration, and not alphabetically."""

    command_class = SectionedCommand

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)
