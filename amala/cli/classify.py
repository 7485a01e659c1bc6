"""Learn templates from one folder for each class, and classify images by them."""

import os
from argparse import ArgumentParser, Namespace

import amala
from amala._errors import InputError
from amala.cli import flags


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "train",
        metavar="TRAIN",
        help="a folder that holds one folder of images a class, or a saved classifier",
    )
    parser.add_argument("inputs", nargs="*", metavar="INPUT", help=f"to classify: {flags.INPUT_HELP}")
    parser.add_argument("-o", "--output", metavar="CSV", help="the file for the classes and their probabilities")
    parser.add_argument("--save", metavar="FILE", help="keep the classifier in this .npz file")
    parser.add_argument("--components", type=int, metavar="K", help="templates for each class (default: 1)")
    flags.add_run_flags(parser)
    flags.add_model_flags(parser)


def run(arguments: Namespace) -> None:
    from amala.cli.outputs import write_predictions
    from amala.estimators.loading import load_kind
    from amala.io.inputs.sources import check_sources, collect_classes, collect_sources
    from amala.io.workspace import claim_file

    if bool(arguments.inputs) != bool(arguments.output) or not (arguments.output or arguments.save):
        raise InputError("give images to classify and -o for the table, or --save, or all three")
    for path in filter(None, (arguments.output, arguments.save)):
        claim_file(path, arguments.overwrite)
    inputs, options = flags.one_or_list(arguments.inputs), flags.model_options(arguments)
    if arguments.components is not None:
        options["n_components"] = arguments.components

    if os.path.isdir(arguments.train):
        if inputs:  # before the long work
            check_sources(collect_sources(inputs, channel=arguments.channel), minimum=1)
        classifier = amala.AtlasClassifier(**flags.run_options(arguments), **options)
        classifier.fit(*collect_classes(arguments.train, arguments.channel))
        print(f"Learnt {len(classifier.classes_)} classes")
    elif options.keys() - {"channel"}:
        raise InputError(f"{arguments.train}: is fitted already, so it takes no options of the model")
    else:
        classifier = load_kind(arguments.train, ("classifier",), **flags.run_options(arguments), **options)
    if arguments.save:
        classifier.save(arguments.save)
    if inputs:
        write_predictions(classifier, inputs, arguments.output)
        print(f"Classified: see {arguments.output}")
