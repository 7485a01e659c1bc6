"""Match images to an atlas, for their warps, Jacobians and labels."""

from argparse import ArgumentParser, Namespace

from amala.cli import flags

REPORT = "registrations.html"


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_atlas(parser)
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=flags.INPUT_HELP)
    flags.add_output_folder(parser)
    parser.add_argument("--masks", metavar="DIR", help=flags.MASKS_HELP)
    parser.add_argument("--covariates", metavar="TABLE", help="for each subject's deviation from what is normal for it")
    parser.add_argument(
        "--draws",
        type=int,
        default=0,
        metavar="N",
        help="report uncertainty from N posterior draws; 50 will do",
    )
    parser.add_argument("--carry", metavar="DIR", help="another image of each subject, to warp along with it")
    parser.add_argument("--carry-labels", metavar="DIR", help="a label map of each subject, likewise")
    parser.add_argument("--carry-points", metavar="PATH", help="points of each subject, to carry onto the template")
    parser.add_argument("--template-points", metavar="FILE", help="points of the template, to carry onto each subject")
    parser.add_argument(
        "--files", metavar="A,B", help="write only these for each image, such as labels,jacobian; or none"
    )
    parser.add_argument("--no-report", action="store_true", help=f"do not write {REPORT}")
    flags.add_matching_flags(parser)
    flags.add_run_flags(parser)
    flags.add_scheduler(parser)


def run(arguments: Namespace) -> None:
    from amala.cli import outputs
    from amala.cli.points import CarriedPoints
    from amala.estimators.base import new_sources
    from amala.estimators.loading import load_kind
    from amala.estimators.registering import announce_registrations
    from amala.estimators.saving import chosen_files
    from amala.io.inputs.summary import summary_of
    from amala.io.workspace import claimed_folder

    options = flags.run_options(arguments) | flags.model_options(arguments)
    model = load_kind(arguments.atlas, ("atlas", "mixture"), **options)
    inputs = flags.one_or_list(arguments.inputs)
    sources = new_sources(model, inputs, arguments.masks, arguments.covariates)
    chosen_files(arguments.files, model._fit.fitted, sources[0], arguments.draws)  # before anything is replaced
    extras = outputs.find_carried(sources, inputs, arguments.carry, arguments.carry_labels)
    points = CarriedPoints.read(model, sources, arguments.carry_points, arguments.template_points)
    with claimed_folder(arguments.output, outputs.registration_files(sources), arguments.overwrite) as folder:
        print(summary_of(sources, with_labels=False), flush=True)
        registrations = model.register(
            sources, n_draws=arguments.draws, output=folder, files=arguments.files, client=arguments.scheduler
        )
        outputs.write_carried(registrations, extras, folder)
        points.write(registrations, folder)
        table = outputs.write_tables(registrations, folder)
        if not arguments.no_report:
            from amala.report.page import write_registrations_page

            write_registrations_page(model, registrations, table, folder / REPORT, arguments.command_line)
    result = folder if arguments.no_report else folder / REPORT
    print(f"Registered {len(sources)} image{'s' * (len(sources) > 1)}: see {result}")
    for lines in announce_registrations(registrations):
        print(lines)
