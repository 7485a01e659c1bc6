"""Draw new images, with their labels, from an atlas."""

from argparse import ArgumentParser, Namespace

from amala.cli import flags


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_atlas(parser)
    parser.add_argument("-n", "--n-samples", type=int, default=10, metavar="N", help="how many (default: 10)")
    flags.add_output_folder(parser)
    parser.add_argument("--paired", action="store_true", help="give every second one the opposite deformation")
    parser.add_argument("--noise", action="store_true", help="add the model's noise")
    flags.add_run_flags(parser)


def run(arguments: Namespace) -> None:
    from amala.cli.outputs import SAMPLE_FILES, write_samples
    from amala.estimators.loading import load_kind
    from amala.io.workspace import claimed_folder

    model = load_kind(arguments.atlas, ("atlas", "mixture"), **flags.run_options(arguments))
    with claimed_folder(arguments.output, SAMPLE_FILES, arguments.overwrite) as folder:
        write_samples(model, arguments.n_samples, folder, noise=arguments.noise, paired=arguments.paired)
    print(f"Drew {arguments.n_samples}: see {folder}")
