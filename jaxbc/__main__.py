"""``python -m jaxbc``."""

from jaxbc.cli.main import main

raise SystemExit(main())
