import sys

from latgen.cli.main import main

sys.exit(main())
