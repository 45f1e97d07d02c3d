import sys

from marginalstan.cli import main

sys.exit(main())
