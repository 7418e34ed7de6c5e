"""`python -m basix_hm.cli`, for where the script is not on the PATH."""

from basix_hm.cli import main

raise SystemExit(main())
