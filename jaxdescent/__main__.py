import sys

from jaxdescent.cli.main import main

sys.exit(main())
