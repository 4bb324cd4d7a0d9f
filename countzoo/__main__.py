import sys

from countzoo.cli import main

sys.exit(main())
