"""``python -m flux_equil`` is the ``flux-equil`` command."""

from flux_equil.cli import main

raise SystemExit(main())
