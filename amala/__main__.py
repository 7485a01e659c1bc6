"""`python -m amala` is the `amala` command."""

from amala.cli import main

raise SystemExit(main())
