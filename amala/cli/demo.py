"""Draw a population from a known template, fit it, and show the estimate beside the truth."""

from argparse import ArgumentParser, Namespace

from amala.cli import fit, flags

COMPARISON = "comparison.png"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", default="amala-demo", metavar="DIR", help="(default: amala-demo)")
    flags.add_run_flags(parser)


def run(arguments: Namespace) -> None:
    from amala.cli.outputs import FIT_FILES
    from amala.io.workspace import claimed_folder
    from amala.report import phantom

    with claimed_folder(arguments.output, f"{FIT_FILES}|images|labels|{COMPARISON}", arguments.overwrite) as folder:
        truth = phantom.write_population(folder / "images", folder / "labels", arguments.seed)
        # The images are in place already, and interpolating them would smooth the noise.
        words = ["images", "--labels", "labels", "-o", ".", "--align", "none", "--seed", str(arguments.seed)]
        parser = ArgumentParser()
        fit.add_arguments(parser)
        fitting = parser.parse_args(words, Namespace(command_line=" ".join(["amala fit", *words, "--overwrite"])))
        vars(fitting).update(inputs=[folder / "images"], labels=folder / "labels", threads=arguments.threads)
        atlas = fit.fit_into(folder, fitting, truth)
        print(phantom.compare(atlas, truth, folder / COMPARISON))
