import sys

from kmhe.cli import main

sys.exit(main())
